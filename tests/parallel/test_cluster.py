"""Everything parallel, on real worker processes over loopback."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import contextmanager

import dask
import numpy as np
import pandas as pd
import pytest
import rasterio
import threadpoolctl
import xarray as xr
from dask.core import literal
from distributed import Client, LocalCluster
from textbook import on_plane, survey

import xlgm
from xlgm.parallel import scheduler, tasks

BINOMIAL = xlgm.Binomial("examined")
SURVEY = xlgm.tutorial.open_dataset("simulated_survey").isel(site=slice(80))
CUBE = xlgm.tutorial.open_dataset("simulated_cube").isel(x=slice(10), y=slice(8))


@contextmanager
def new_cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def cluster():
    with new_cluster() as client:
        yield client


@pytest.fixture
def on_cluster(cluster):
    """Runs a job there, and fails on a large graph or if no task reached a worker."""

    def run(job):
        before = cluster.cluster.scheduler.n_tasks
        with dask.config.set(scheduler=cluster), warnings.catch_warnings():
            warnings.filterwarnings("error", "Sending large graph")
            result = job()
        assert cluster.cluster.scheduler.n_tasks > before
        return result

    return run


def fit():
    return SURVEY.lgm.fit("positive ~ scale(elevation)", BINOMIAL)


@pytest.fixture(scope="module")
def post():
    return fit()


JOBS = {
    "theta": lambda post: fit().summary().to_xarray(),
    "tiles": lambda post: post.predict(
        SURVEY.chunk(x=40), derived={"odds": lambda predictor: np.exp(predictor)}
    ).compute(),
    "eager map": lambda post: post.predict(quantiles=[0.1]),
    "draws": lambda post: post.sample(10, SURVEY.isel(x=slice(20))),
    "folds": lambda post: post.cross_validate(2),
    "max step": lambda post: (
        CUBE.chunk(x=4, year=7)
        .lgm.maximize("temperature ~ year", "gev", replicates="year", approximation="mode")
        .compute()
    ),
    "smooth": lambda post: CUBE.lgm.max_and_smooth(
        "temperature ~ year", replicates="year", integration="ccd"
    ).predict(),
}


@pytest.mark.parametrize("name", JOBS)
def test_results_equal_the_threaded_schedulers(name, post, on_cluster):
    xr.testing.assert_allclose(on_cluster(lambda: JOBS[name](post)), JOBS[name](post), rtol=1e-7, atol=1e-9)


def test_only_the_caller_writes_the_geotiff(post, on_cluster, tmp_path, monkeypatch):
    """The path is relative to a folder that the workers are not in."""
    monkeypatch.chdir(tmp_path)
    on_cluster(lambda: post.predict(chunks=32).lgm.to_geotiff("cluster.tif"))
    with (
        rasterio.open("cluster.tif") as found,
        rasterio.open(post.predict().lgm.to_geotiff("threads.tif")) as expected,
    ):
        np.testing.assert_allclose(found.read(), expected.read(), rtol=1e-6)


def test_a_large_model_travels_once(on_cluster, monkeypatch):
    ds, sent = on_plane(pd.concat([survey(30)] * 5000), 0.25), []
    submit = scheduler._submit

    def recording(client, graph, *arguments, **options):
        for function, *operands in graph.values():
            values = [function.data] if isinstance(function, literal) else operands
            sent.extend(type(value.content).__name__ for value in values if isinstance(value, tasks._Opaque))
        return submit(client, graph, *arguments, **options)

    monkeypatch.setattr(scheduler, "_submit", recording)
    post = on_cluster(lambda: ds.lgm.fit("value ~ z", xlgm.Gaussian(0.3), [xlgm.Matern(range=0.4)]))
    assert sent.count("ThetaProblem") == 1 and len(sent) > 10
    xr.testing.assert_allclose(
        on_cluster(lambda: post.predict(at={"z": 0}, chunks=3).compute()), post.predict(at={"z": 0})
    )


def test_a_warning_from_a_tile_reaches_the_user(on_cluster):
    ds = SURVEY.assign(high=(SURVEY.elevation > SURVEY.elevation.median()) * 1.0)
    post = ds.lgm.fit("positive ~ C(high)", BINOMIAL, latent=[])
    with pytest.warns(xlgm.XlgmWarning, match="classes that no observation has"):
        on_cluster(lambda: (post.predict(ds.assign(high=ds.high + 1), chunks=200).compute(), time.sleep(0.5)))


def test_a_fit_inside_a_task_does_not_deadlock(post, cluster):
    def inside(ds):
        return ds.lgm.fit("positive ~ scale(elevation)", xlgm.Binomial("examined")).predict().prevalence_mean

    tasks = [
        dask.delayed(inside)(dask.delayed(SURVEY, traverse=False), dask_key_name=f"fit-{index}")
        for index in range(3)
    ]
    for found in [
        *cluster.gather(cluster.compute(tasks)),
        *dask.compute(*tasks, scheduler="threads", num_workers=2),
    ]:
        xr.testing.assert_allclose(found, post.predict().prevalence_mean)


@pytest.mark.parametrize("name", ["theta", "tiles"])
def test_losing_a_worker_mid_run_changes_nothing(name, post):
    killed = threading.Event()

    def kill_when_busy(state, pid):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline and not (state.processing and state.has_what):
            time.sleep(0.0005)
        os.kill(pid, signal.SIGKILL)
        killed.set()

    with new_cluster() as client, dask.config.set(scheduler=client):
        address, pid = max(client.run(os.getpid).items())
        threading.Thread(target=kill_when_busy, args=(client.cluster.scheduler.workers[address], pid)).start()
        found = JOBS[name](post)
        assert killed.is_set()
    xr.testing.assert_allclose(found, JOBS[name](post), rtol=1e-7, atol=1e-9)


def test_ctrl_c_stops_the_tasks_and_restores_the_thread_limits(request):
    # A shell starts a background job with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    done, calls = [], itertools.count()

    def slow(shared, item):
        if next(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.02)
        done.append(item)

    def nested(shared, outer):
        return tasks.map_tasks(slow, None, [(outer, inner) for inner in range(500)])

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            tasks.map_tasks(nested, None, range(4))
        assert threadpoolctl.threadpool_info() == before
    count = len(done)
    time.sleep(0.1)
    assert len(done) == count < 400


def test_any_thread_can_set_the_blas_limit_and_another_lift_it():
    code = """
import concurrent.futures as futures, scipy.linalg, threadpoolctl
from xlgm.parallel.blas_threads import single_threaded_blas
show = lambda: print({pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"})
show()
with single_threaded_blas():
    pass
with futures.ThreadPoolExecutor(1) as other:
    limit = single_threaded_blas()
    other.submit(limit.__enter__).result()
    show()
    limit.__exit__(None, None, None)
    show()
"""
    before, during, after = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert (during, after) == ("{1}", before)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_under_a_memory_cap_a_job_is_refused_before_it_starts():
    code = """
import resource, numpy as np, pandas as pd, xlgm
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
ds = xlgm.from_sites(pd.DataFrame(np.random.default_rng(0).random((9000, 3)), columns=list("xyv")), crs=None)
for options in (
    {"latent": [xlgm.Matern(approximation="exact")]},
    {"latent": [xlgm.Matern(approximation=xlgm.SPDE(0.0006))], "solver": "direct"},
):
    try:
        ds.lgm.fit("v ~ 1", **options)
    except xlgm.TooLargeError as error:
        print(error)
"""
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, timeout=120
    ).stdout
    assert output.count("GB of memory, and 3.0 GB is available") == 2


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("value ~ " + " * ".join(f"I(z + {i})" for i in range(30)), {}, "expands to more than 20,000 terms"),
        ("value ~ (x + y + z + year + count)**12", {}, "expands to more than"),
        ("value ~ C(label)", {}, "2,100 classes"),
        (
            "value ~ 1",
            {"latent": [xlgm.Nugget(name=f"n{i}") for i in range(41)]},
            "at most 40 hyperparameters",
        ),
        (
            "value ~ 1",
            {"latent": [xlgm.Matern(anisotropy=True)], "integration": "grid"},
            "at most 4 hyperparameters",
        ),
    ],
    ids=["interactions", "powers", "coefficients", "hyperparameters", "grid"],
)
def test_past_a_limit_the_refusal_is_clear(formula, options, message):
    table = pd.concat([survey(30)] * 70).assign(label=np.arange(2100))
    with pytest.raises(xlgm.TooLargeError, match=message):
        on_plane(table).lgm.fit(formula, **options)
