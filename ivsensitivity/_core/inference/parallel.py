"""Run tasks in order, on several workers if asked, with a progress bar if someone watches."""

import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
_QUIET_SECONDS = 3


def _is_watched() -> bool:
    """Say whether stderr is a terminal or a notebook's output."""
    stream = sys.stderr
    if type(stream).__module__.startswith(("ipykernel", "google.colab", "marimo", "pyodide")):
        return True
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # no stream, or a closed one
        return False


@cache
def _bar() -> Any:
    """Return a tqdm that starts no monitor thread and fixes no multiprocessing start method."""
    from tqdm import tqdm

    bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    bar.set_lock(threading.RLock())
    return bar


def _results(function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None) -> Iterable[T]:
    # Unless the caller has imported joblib, no parallel_config can be in force.
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return map(function, items)
    import joblib

    if joblib.effective_n_jobs(n_jobs) == 1:
        return map(function, items)
    try:
        workers = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing back end returns only lists
        workers = joblib.Parallel(n_jobs=n_jobs)
    return workers(joblib.delayed(function)(item) for item in items)


def run_tasks(
    function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None, progress: bool | None
) -> list[T]:
    """Return ``function`` of each item. With ``progress=None`` only a slow run shows a bar."""
    results = _results(function, items, n_jobs)
    if progress or (progress is None and _is_watched()):
        delay = 0 if progress else _QUIET_SECONDS
        results = _bar()(results, total=len(items), unit="block", delay=delay, leave=False)
    return list(results)
