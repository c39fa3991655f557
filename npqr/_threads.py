"""Running independent tasks on threads or a joblib backend, with a progress bar."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from ._lazy import cached_property

Result = TypeVar("Result")

_SETTINGS: ContextVar[tuple[int | None, bool | None]] = ContextVar(
    "npqr_execution", default=(None, None)
)
_QUIET_SECONDS = 2.0
_WORTH_THREADS = 3e6  # row operations; below this, dispatch costs more than it saves


class _OneMatrixThread:
    """Holds BLAS to one thread while any npqr call runs: its own threads would fight ours."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @cached_property
    def _pools(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._pools.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_MATRIX_THREAD = _OneMatrixThread()


@contextmanager
def execution(n_jobs: int | None, progress: bool | None) -> Iterator[None]:
    """Set the worker count and progress mode for all tasks started inside."""
    token = _SETTINGS.set((n_jobs, progress))
    try:
        with _ONE_MATRIX_THREAD:
            yield
    finally:
        _SETTINGS.reset(token)


def _alone(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    with execution(1, False):
        return function(*arguments)


def _interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def _dispatch(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], work: float
) -> Iterable[Result]:
    n_jobs = _SETTINGS.get()[0]
    # Without joblib imported, the caller cannot have configured a backend.
    if n_jobs != 1 and len(tasks) > 1 and (work >= _WORTH_THREADS or "joblib" in sys.modules):
        import joblib

        backend, configured = joblib.parallel.get_active_backend(prefer="threads")
        if work >= _WORTH_THREADS or not getattr(backend, "uses_threads", False):
            stream = getattr(backend, "supports_return_generator", False)
            pool = joblib.Parallel(
                n_jobs=n_jobs or configured or -1,
                prefer="threads",
                return_as="generator" if stream else "list",
            )
            return pool(joblib.delayed(_alone)(function, task) for task in tasks)
    return (_alone(function, task) for task in tasks)


def run(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], work: float, label: str
) -> list[Result]:
    """Return ``[function(*task) for task in tasks]``; `work` counts row operations.

    Callers cut tasks without regard to the worker count, so results never depend on
    it, and keep them short, so that an interrupt is seen soon.
    """
    results = _dispatch(function, tasks, work)
    progress = _SETTINGS.get()[1]
    if progress or (progress is None and work >= _WORTH_THREADS and _interactive()):
        from tqdm import tqdm

        delay = 0 if progress else _QUIET_SECONDS
        results = tqdm(results, desc=label, total=len(tasks), delay=delay, leave=False)
    return list(results)
