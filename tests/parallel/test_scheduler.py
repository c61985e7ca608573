"""What maps, `compute` and streaming have in common, on every kind of scheduler."""

import os
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

from xlgm.parallel import streaming, tasks
from xlgm.parallel.process_pool import shared_pool
from xlgm.parallel.scheduler import as_task


def new_client():
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    return Client(**options, set_as_default=False, silence_logs=50)


@pytest.fixture(params=["threads", "synchronous", "processes", "executor", "cluster", "in a task"])
def any_scheduler(request, monkeypatch):
    monkeypatch.setattr(streaming, "_BATCH_BYTES", 1)
    with ExitStack() as stack:
        scheduler = request.param
        if scheduler == "in a task":
            stack.enter_context(as_task())
            scheduler = lambda *graph, **options: pytest.fail("A task must not wait for other tasks.")  # noqa: E731
        elif scheduler in ("executor", "cluster"):
            scheduler = stack.enter_context(new_client() if scheduler == "cluster" else ThreadPoolExecutor(2))
        stack.callback(shared_pool.close_if_idle)
        stack.enter_context(dask.config.set(scheduler=scheduler, num_workers=2))
        yield


def stream(array, advance=lambda done, added: None):
    return closing(streaming.stream_chunks([array], dict.fromkeys(array.__dask_keys__(), 1), advance))


def test_every_task_runs_once_and_every_result_is_counted(any_scheduler, tmp_path):
    def record(chunk):
        (tmp_path / f"{chunk[0]}.{uuid.uuid4().hex}").touch()
        return chunk

    # Each chunk of the reversed sum needs a task from the far end, so the last stages only borrow.
    values = da.arange(24, chunks=2).map_blocks(record, meta=np.empty(0, int))
    array, reports = da.concatenate([values + values[::-1], values]), []
    with stream(array, lambda *report: reports.append(report)) as results:
        chunks = [chunk for _, chunk in sorted(results, key=lambda result: result[0])]
    assert np.concatenate(chunks).tolist() == [23] * 24 + list(range(24))
    assert Counter(file.stem for file in tmp_path.iterdir()) == {str(first): 1 for first in range(0, 24, 2)}
    assert reports == [(0, 24)] + [(1, 0)] * 24
    assert tasks.compute(array.sum()) == (23 * 36,)
    # Results that look like tasks stay as they are, in the order of their items.
    assert tasks.map_tasks(lambda shared, item: (shared, item), abs, range(-9, 3), seconds=0.01) == [
        (abs, item) for item in range(-9, 3)
    ]
    with pytest.raises(ZeroDivisionError):
        tasks.map_tasks(lambda shared, item: shared / item, 1, range(3))


def test_streaming_uses_the_shared_processes(monkeypatch):
    monkeypatch.setattr(streaming, "_BATCH_BYTES", 1)
    array = da.zeros(6, chunks=1).map_blocks(lambda chunk: chunk + os.getpid(), meta=np.empty(0))
    with dask.config.set(scheduler="processes", num_workers=1), stream(array) as results:
        assert {chunk[0] for _, chunk in results} == set(tasks.compute(dask.delayed(os.getpid)()))
    shared_pool.close_if_idle()


def test_a_failure_leaves_no_batch_waiting_on_the_cluster():
    def fail_or_sleep(shared, item):
        time.sleep(0.05)
        return 1 / (item % 2)

    with new_client() as client, dask.config.set(scheduler=client):
        # The traceback is kept, as a notebook keeps it.
        with pytest.raises(ZeroDivisionError) as _failure:
            tasks.map_tasks(fail_or_sleep, None, range(2000))
        deadline = time.monotonic() + 10
        while len(client.cluster.scheduler.tasks) > 2 and time.monotonic() < deadline:
            time.sleep(0.02)
        assert len(client.cluster.scheduler.tasks) <= 2
