"""Job schedulers, process pools and BLAS builds other than this machine's, through stand-ins."""

import ctypes
import os
import threading
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import dask
import dask.array
import numba
import numpy as np
import pytest
import scipy
import threadpoolctl
import xarray as xr
from llvmlite import binding

import xlgm
from xlgm.linalg import dense
from xlgm.linalg.blas_integer import BLAS_INTEGER, blas_integer
from xlgm.linalg.sparse.native import at, fortran
from xlgm.parallel import tasks
from xlgm.parallel.blas_threads import BlasLimit
from xlgm.parallel.memory import cgroup_limits, memory_limit
from xlgm.parallel.process_pool import shared_pool

GB = 2**30
V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime shared:9 - cgroup cgroup rw,memory"
V2 = "30 24 0:26 {} /sys/fs/cgroup rw - cgroup2 cgroup2 rw,nsdelegate"


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            V2.format("/"),
            {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": 2 * GB, "other/memory.max": 1},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
            V1.format("/"),
            {
                "memory/slurm/job_7/memory.limit_in_bytes": 2 * GB,
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
        (
            "4:memory:/docker/a b/inner",
            V1.format(r"/docker/a\040b"),
            {"memory/inner/memory.limit_in_bytes": 2 * GB, "memory/memory.limit_in_bytes": 3 * GB},
        ),
        ("", "", {"memory.max": 2 * GB}),
    ],
    ids=["version 2", "version 1", "nested in a container", "no /proc"],
)
def test_the_least_limit_of_the_enclosing_control_groups_is_found(groups, mounts, files, tmp_path):
    contents = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in (contents | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(cgroup_limits(tmp_path)) == 2 * GB


@pytest.mark.parametrize(
    "granted", [{"MEM_PER_NODE": "512"}, {"MEM_PER_CPU": "128", "CPUS_ON_NODE": "4"}, {"MEM_PER_NODE": "0"}]
)
def test_slurms_grant_is_a_limit(granted, monkeypatch):
    for name in ("MEM_PER_NODE", "MEM_PER_CPU"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    outside_slurm = memory_limit()
    for name, value in granted.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory_limit() == (outside_slurm if "0" in granted.values() else GB // 2)


def test_rounds_of_tasks_share_their_processes_and_a_broken_pool_is_replaced():
    def process_ids(function=lambda shared, item: os.getpid()):
        return set(tasks.map_tasks(function, None, range(3)))

    try:
        with dask.config.set(scheduler="processes", num_workers=1):
            first = process_ids()
            assert first == process_ids() == set(tasks.compute(dask.delayed(os.getpid)())) != {os.getpid()}
            with pytest.raises(BrokenExecutor):
                process_ids(lambda shared, item: os._exit(1))
            assert process_ids().isdisjoint({*first, os.getpid()})
    finally:
        shared_pool.close_if_idle()


class Library:
    """A BLAS with eight threads, whose limit is kept in ``state``."""

    user_api, prefix, filepath = "blas", "stand-in", "stand-in"

    def __init__(self, state):
        self.state = state

    def get_num_threads(self):
        return getattr(self.state, "count", 8)

    def set_num_threads(self, count):
        self.state.count = count

    def info(self):
        return {"user_api": "blas", "num_threads": self.get_num_threads()}


def test_every_thread_gets_one_blas_thread_whatever_the_limits_scope(monkeypatch):
    libraries = [Library(threading.local()), Library(SimpleNamespace())]
    controller = threadpoolctl.ThreadpoolController()
    controller.lib_controllers = libraries
    monkeypatch.setattr(
        threadpoolctl.ThreadpoolController, "__init__", lambda self: vars(self).update(vars(controller))
    )
    limit = BlasLimit()

    def counts():
        return [library.get_num_threads() for library in libraries]

    def task():
        with limit(), limit():
            return counts()

    with ThreadPoolExecutor(1) as worker:
        with limit():
            assert counts() == worker.submit(task).result() == [1, 1]
            assert worker.submit(counts).result() == [8, 1]
        assert counts() == worker.submit(counts).result() == [8, 8]


@pytest.fixture
def wide_dpotrf():
    """The address of a routine that takes 64-bit integers: that of the OpenBLAS in NumPy's wheels."""
    for library in threadpoolctl.ThreadpoolController().lib_controllers:
        if (routine := getattr(library.dynlib, "scipy_dpotrf_64_", None)) is not None:
            return ctypes.cast(routine, ctypes.c_void_p).value
    pytest.skip("no BLAS with 64-bit integers is loaded")


MATRIX = np.eye(5) + 0.5


def test_the_dense_factor_works_with_64_bit_lapack(wide_dpotrf, monkeypatch):
    monkeypatch.setattr(
        dense, "_routine", lambda name: ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(wide_dpotrf)
    )
    assert ctypes.sizeof(dense._reference(5)._obj) == 8
    assert dense.Cholesky(MATRIX.copy()).log_determinant == pytest.approx(np.log(3.5))


def test_compiled_kernels_work_with_64_bit_lapack(wide_dpotrf):
    binding.add_symbol("xlgm_wide_dpotrf", wide_dpotrf)

    @numba.njit
    def factorize(matrix, size, status):
        fortran("wide_dpotrf L", (size, at(matrix, 0), size, at(status, 0)))

    matrix, status = MATRIX.flatten(), np.zeros(1, BLAS_INTEGER)
    factorize(matrix, 5, status)
    assert status[0] == 0
    np.testing.assert_allclose(np.triu(matrix.reshape(5, 5)).T, np.linalg.cholesky(MATRIX))


@pytest.mark.parametrize(("blas", "expected"), [({"cython blas ilp64": True}, np.int64), ({}, np.int32)])
def test_a_big_endian_machine_asks_scipy_for_the_width(blas, expected, monkeypatch):
    monkeypatch.setattr(scipy, "show_config", lambda mode: {"Build Dependencies": {"blas": blas}})
    assert blas_integer("big") is expected


def test_the_max_step_reads_graphs_of_tuples_and_of_task_objects_alike():
    counts = np.random.default_rng(0).poisson(0.3, (8, 6)).astype(float)
    graph = {("read", index): (np.copy, counts[:, 3 * index : 3 * index + 3]) for index in range(2)}
    graph |= {("stacked", index): (np.concatenate, [("read", index)]) for index in range(2)}
    graph |= {("counts", 0, index): ("stacked", index) for index in range(2)}
    by_tuples = dask.array.Array(graph, "counts", ((8,), (3, 3)), float)
    expected, *found = (
        xr.Dataset({"n": (("year", "cell"), values)}).lgm.maximize("n ~ 1", xlgm.Poisson(), replicates="year")
        for values in (counts, by_tuples, 1 * by_tuples, dask.array.from_array(counts, 3) + 0)
    )
    for estimates in found:
        xr.testing.assert_allclose(estimates.compute(), expected)
