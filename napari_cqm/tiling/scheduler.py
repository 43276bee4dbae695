"""Running a graph on the active dask scheduler, with progress and cancellation."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask.base
import dask.config
import dask.local
import dask.system
import dask.threaded

from napari_cqm.progress import adopt, current_monitor, progress

_POLL_SECONDS = 0.1
_SERIAL = ContextVar("serial", default=False)


@contextmanager
def serially() -> Iterator[None]:
    """Inside, passes run in this thread. That suits work which is itself one of many tasks."""
    token = _SERIAL.set(True)
    try:
        yield
    finally:
        _SERIAL.reset(token)


def _scheduler() -> Any:
    """The `get` function that the user has chosen, or None."""
    # A worker that waited for tasks of its own could leave the cluster no thread to run them.
    if _SERIAL.get() or _is_worker():
        return dask.local.get_sync
    # Asking dask imports `distributed`, which is slow, and without it there can be no client.
    if "distributed" not in sys.modules and dask.config.get("scheduler", None) is None:
        return None
    return dask.base.get_scheduler()


def _is_worker() -> bool:
    """Whether this code is running as a task on a `distributed` worker."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError, AttributeError):
            return distributed.get_worker() is not None
    return False


def active_client() -> Any:
    """The `distributed` client that computes would go to, or None."""
    owner = getattr(_scheduler(), "__self__", None)
    return owner if hasattr(owner, "submit") and hasattr(owner, "scheduler") else None


def stays_in_process() -> bool:
    """Whether tasks run in this process, and so see its scratch files."""
    return _scheduler() in (None, dask.threaded.get, dask.local.get_sync)


def run_graph(
    graph: dict[Any, Any],
    results: Sequence[Any],
    steps: Sequence[Any],
    title: str,
    on_step: Callable[[Any], Any] | None = None,
    threads: int | None = None,
) -> list[Any]:
    """The values of the `results` keys. Progress counts the `steps` keys.

    `on_step` is given each step's value as soon as it is known, in the calling thread. What it
    returns replaces the value, which frees the rest. No task may depend on such a step.
    """
    with progress(title, len(steps)) as count:
        if len(graph) == 1 and list(results) == list(steps) and stays_in_process():
            # Starting a scheduler takes longer than scoring a small cube does.
            value = graph[steps[0]]({})
            value = value if on_step is None else on_step(value)
            count()
            return [value]
        if _is_worker() and _needs_cluster(graph):
            from distributed import worker_client

            # This frees the worker's thread for other tasks while it waits.
            with worker_client() as own:
                return _run_on_cluster(own, graph, list(results), list(steps), count, on_step)
        client = active_client()
        if client is None:
            return _run_locally(graph, list(results), set(steps), count, on_step, threads)
        return _run_on_cluster(client, graph, list(results), list(steps), count, on_step)


def _needs_cluster(graph: dict[Any, Any]) -> bool:
    """Whether the graph refers to chunks that were persisted on a cluster."""
    return any(
        key not in graph for task in graph.values() for key in getattr(task, "dependencies", ())
    )


def _run_locally(
    graph: dict[Any, Any],
    results: list[Any],
    steps: set[Any],
    count: Callable[[], None],
    on_step: Callable[[Any], Any] | None,
    threads: int | None,
) -> list[Any]:
    monitor = current_monitor()

    def before(*_: object) -> None:
        monitor.check()

    def after(key: Any, value: Any, _: object, state: dict[str, Any], *__: object) -> None:
        if key in steps:
            steps.remove(key)
            if on_step is not None:
                state["cache"][key] = on_step(value)
            count()

    keys = [*results, *steps.difference(results)]
    get = _scheduler() or dask.threaded.get
    callbacks = [(None, None, before, after, None)]
    if get is dask.threaded.get and dask.config.get("pool", None) is None:
        get = partial(_get_on_threads, threads)
    values = dict(zip(keys, get(graph, keys, callbacks=callbacks), strict=True))
    # A third-party scheduler may ignore callbacks.
    for key in list(steps):
        after(key, values[key], graph, {"cache": values})
    return [values[key] for key in results]


def _get_on_threads(threads: int | None, graph: Any, keys: Any, **options: Any) -> Any:
    """dask's threaded scheduler on a pool of our own, so that no task outlives an error."""
    monitor = current_monitor()

    def unless_cancelled(task: Callable[..., Any], *arguments: Any) -> Any:
        monitor.check()
        return task(*arguments)

    workers = threads or dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    pool = ThreadPoolExecutor(workers, initializer=adopt, initargs=(monitor,))

    def submit(*task: Any) -> Any:
        return pool.submit(unless_cancelled, *task)

    try:
        # With a task queued for each thread, none idles while the scheduler waits for a core.
        return dask.local.get_async(submit, 2 * workers, graph, keys, **options)
    finally:
        pool.shutdown(cancel_futures=True)


def _run_on_cluster(
    client: Any,
    graph: dict[Any, Any],
    results: list[Any],
    steps: list[Any],
    count: Callable[[], None],
    on_step: Callable[[Any], Any] | None,
) -> list[Any]:
    from distributed import wait

    monitor = current_monitor()
    keys = list(dict.fromkeys([*results, *steps]))
    futures = dict(zip(keys, client.get(graph, keys, sync=False), strict=True))
    pending, values = steps, {}
    try:
        while pending:
            monitor.check()
            with suppress(TimeoutError):
                wait([futures[key] for key in pending], timeout=_POLL_SECONDS)
            unfinished = []
            for key in pending:
                future = futures[key]
                if not future.done():
                    unfinished.append(key)
                    continue
                if future.status in ("error", "cancelled"):
                    future.result()
                if on_step is not None:
                    values[key] = on_step(future.result())
                    futures.pop(key).release()
                count()
            pending = unfinished
        rest = [key for key in results if key not in values]
        values.update(zip(rest, client.gather([futures[key] for key in rest]), strict=True))
        return [values[key] for key in results]
    finally:
        client.cancel(list(futures.values()))
