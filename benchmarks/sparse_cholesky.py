"""Times the sparse Cholesky beside SciPy's ``splu`` on lattice precisions, with one BLAS thread.

``--large`` adds a lattice of a million nodes, on which ``splu`` takes a while.
"""

import argparse
from functools import reduce

import numpy as np
from measure import timed
from scipy import sparse
from scipy.sparse.linalg import matrix_power, splu

from xlgm.linalg.sparse import SymbolicFactorization
from xlgm.parallel import single_threaded_blas


def precision(shape, power):
    steps = [sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1) for n in shape]
    laplacian = reduce(sparse.kronsum, [step.T @ step for step in steps])
    return sparse.csc_array(matrix_power(laplacian + 0.1 * sparse.eye_array(np.prod(shape)), power))


def measure(matrix):
    """The seconds of ``splu`` and of each of our steps."""
    lower, seconds = sparse.tril(matrix, format="csc"), {}
    lower.sort_indices()
    seconds["analyse"], analysis = timed(lambda: SymbolicFactorization(lower.indptr, lower.indices))
    analysis.factorize(lower.data)
    seconds["refactorise"], factor = timed(lambda: analysis.factorize(lower.data))
    seconds["selected inverse"], _ = timed(factor.selected_inverse)
    b = np.random.default_rng(0).normal(size=analysis.size)
    seconds["solve"], solution = timed(lambda: factor.solve(b))
    peer_seconds, peer = timed(lambda: splu(matrix))
    np.testing.assert_allclose(solution, peer.solve(b), atol=1e-8)
    return peer_seconds, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    cases = [("5-point", (300, 300), 1), ("13-point", (300, 300), 2), ("7-point", (30, 30, 20), 1)]
    if parser.parse_args().large:
        cases.append(("5-point", (1000, 1000), 1))
    measure(precision((20, 20), 1))  # Compiles the kernels, or loads them.
    for name, shape, power in cases:
        peer, seconds = measure(precision(shape, power))
        print(f"{name} stencil, {' × '.join(map(str, shape))}: splu takes {peer:.2f} s")
        for step, taken in seconds.items():
            print(f"  {step:<17}{taken:7.3f} s {taken / peer:8.3f} of splu")


if __name__ == "__main__":
    with single_threaded_blas():
        main()
