"""Timing, peak memory and verdicts, for all the benchmarks."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor


def timed(job, repeats=1):
    """The shortest wall time of ``job()``, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def peak_memory():
    """The most that this process has held, in GB. macOS counts it in bytes, and Linux in KB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def _with_peak(job, arguments):
    return job(*arguments), peak_memory()


def in_own_process(job, *arguments):
    """``job(*arguments)`` in a fresh process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, arguments).result()


def report(what, value, *, at_least=None, at_most=None, unit=""):
    """Print a figure beside its target."""
    bounds = [
        f"{words} {bound:g}"
        for words, bound in (("at least", at_least), ("at most", at_most))
        if bound is not None
    ]
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    verdict = f"  ({' and '.join(bounds)}: {'met' if met else 'MISSED'})" if bounds else ""
    print(f"{what:<62}{value:>9.3f} {unit}{verdict}", flush=True)
