"""Schedulers, BLAS threads, memory limits and progress bars."""

from .blas_threads import single_threaded_blas
from .memory import memory_limit, require_memory
from .progress import progress_bar
from .scheduler import Advance, active_client, as_task, worker_count
from .streaming import stream_chunks
from .tasks import Workers, compute, map_tasks, share, unwrap, warn_from_task

__all__ = [
    "Advance",
    "Workers",
    "active_client",
    "as_task",
    "compute",
    "map_tasks",
    "memory_limit",
    "progress_bar",
    "require_memory",
    "share",
    "single_threaded_blas",
    "stream_chunks",
    "unwrap",
    "warn_from_task",
    "worker_count",
]
