"""Running independent tasks on threads or a joblib backend, with a progress bar."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from ._lazy import cached_property

Result = TypeVar("Result")

_SETTINGS: ContextVar[tuple[int | None, bool | None]] = ContextVar(
    "npqr_execution", default=(None, None)
)
_STOPPED: ContextVar[threading.Event | None] = ContextVar("npqr_stopped", default=None)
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


def workers_in_force() -> tuple[int | None, bool | None]:
    return _SETTINGS.get()


def _check_stopped() -> None:
    """A task's own steps end it early, once its caller has been interrupted."""
    if (stopped := _STOPPED.get()) and stopped.is_set():
        raise CancelledError


def _alone(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    _check_stopped()
    with execution(1, False):
        return function(*arguments)


def _awaited(future: Future[Result]) -> Result:
    while wait([future], 0.1).not_done:  # short waits let an interrupt through on every system
        _check_stopped()
    return future.result()


def _interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def progress_delay(work: float = _WORTH_THREADS) -> float | None:
    """The seconds after which a progress bar appears, or None for no bar."""
    progress = _SETTINGS.get()[1]
    if progress is None:
        return _QUIET_SECONDS if work >= _WORTH_THREADS and _interactive() else None
    return 0.0 if progress else None


def _on_a_dask_worker() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _workers(work: float) -> tuple[Any, int]:
    """The joblib backend to send tasks to, or None for threads here, and how many workers."""
    n_jobs, small = _SETTINGS.get()[0], work < _WORTH_THREADS
    # Without joblib imported, the caller cannot have configured a backend.
    if n_jobs == 1 or (small and "joblib" not in sys.modules):
        return None, 1
    from joblib.parallel import get_active_backend

    backend = get_active_backend(prefer="threads")[0]
    # Any hint turns n_jobs into 1. Without one, it is the caller's own, or None.
    n_jobs = n_jobs or get_active_backend(prefer=None, require=None)[1]
    n_jobs = n_jobs or (1 if backend.nesting_level else -1)  # a worker's siblings fill the cores
    if getattr(backend, "uses_threads", False):
        return None, 1 if small else backend.effective_n_jobs(n_jobs)
    if _on_a_dask_worker():  # its rows are here, and the other workers have fits of their own
        return None, 1
    return backend, n_jobs


@contextmanager
def _on_threads(calls: list[Callable[[], Result]], count: int) -> Iterator[Iterable[Result]]:
    """joblib's pool polls every 10 ms, and the standard one closes when the main thread ends."""
    futures: list[Future[Result]] = [Future() for _ in calls]
    waiting, stopped = deque(zip(calls, futures, strict=True)), threading.Event()

    def serve() -> None:
        _STOPPED.set(stopped)
        with suppress(IndexError):  # none is left
            while True:
                call, future = waiting.popleft()
                try:
                    future.set_result(call())
                except BaseException as error:
                    future.set_exception(error)

    threads = []
    try:
        for _ in range(min(count, len(calls))):
            # The context carries NumPy's error state.
            thread = threading.Thread(target=copy_context().run, args=(serve,), name="npqr")
            thread.start()
            threads.append(thread)
        yield map(_awaited, futures)
    finally:
        waiting.clear()
        stopped.set()
        for thread in threads:
            thread.join()


def _portable(call: Callable[[], Result]) -> Callable[[], Result]:
    """The call, in a form that plain pickle takes even if it holds closures.

    Its arrays then arrive writable, not as memory maps for which numba would compile again.
    """
    from joblib import wrap_non_picklable_objects

    return wrap_non_picklable_objects(call, keep_wrapper=False)


def _remotely(call: Callable[[], Result]) -> Callable[[], Result]:
    result = call()
    return _portable(lambda: result)


def _dispatch(
    calls: list[Callable[[], Result]], work: float
) -> AbstractContextManager[Iterable[Result]]:
    backend, count = _workers(work) if len(calls) > 1 else (None, 1)
    if count == 1:
        return nullcontext(call() for call in calls)
    if backend is None:
        return _on_threads(calls, count)
    import joblib

    stream = getattr(backend, "supports_return_generator", False)
    pool = joblib.Parallel(count, return_as="generator" if stream else "list")
    return nullcontext(
        unpack() for unpack in pool(joblib.delayed(_remotely)(_portable(call)) for call in calls)
    )


def run(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], work: float, label: str
) -> list[Result]:
    """Return ``[function(*task) for task in tasks]``; `work` counts row operations.

    Callers cut tasks without regard to the worker count, so results never depend on
    it, and keep them short, so that an interrupt is seen soon.
    """
    with _dispatch([partial(_alone, function, task) for task in tasks], work) as results:
        if (delay := progress_delay(work)) is not None:
            from tqdm import tqdm

            results = tqdm(results, desc=label, total=len(tasks), delay=delay, leave=False)
        return list(results)


def side_by_side(calls: Sequence[Callable[[], Result]], work: float) -> list[Result]:
    """The calls' results. They fill their objects' caches, so they stay in this process."""
    backend, count = _workers(work) if len(calls) > 1 else (None, 1)
    if backend is not None or count == 1:
        return [call() for call in calls]
    with _on_threads([partial(_alone, call, ()) for call in calls], count) as results:
        return list(results)


def interruptible(call: Callable[[], object]) -> None:
    """Wait for a long compiled call, which an interrupt leaves to end by itself."""
    done: Future[object] = Future()

    def serve() -> None:
        try:
            done.set_result(call())
        except BaseException as error:
            done.set_exception(error)

    threading.Thread(target=serve, name="npqr", daemon=True).start()
    _awaited(done)
