"""Share pieces of work among threads, with the same result on any number of them.

The pieces are cut without regard to the number of cores, draw no random numbers, and come back in
order. NumPy lets other threads run while it works.
"""

import multiprocessing
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from bayes_dr.progress import one_bar

T = TypeVar("T")
U = TypeVar("U")

_MOST_THREADS = 8  # by default: more would wait on each other
_cores: ContextVar[int] = ContextVar("cores", default=1)


def in_worker() -> bool:
    """Return whether this is a worker, as of joblib or Dask, and so has no cores to spare."""
    main = threading.current_thread() is threading.main_thread()
    return bool(multiprocessing.parent_process()) or not main


@cache
def available_cores() -> int:
    """Return how many cores this process may use, within its affinity and a container's quota."""
    from joblib import cpu_count

    return cpu_count()


class _OneBlasThread:
    """Keeps BLAS to one thread, since its last digits depend on how many it has.

    The limit is the whole process's, so of fits that overlap, only the last to end lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._before: dict[Any, int] = {}

    def __enter__(self) -> None:
        import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)
        from threadpoolctl import ThreadpoolController

        with self._lock:
            if not self._holders:
                libraries = ThreadpoolController().select(user_api="blas").lib_controllers
                self._before = {library: library.num_threads for library in libraries}
            _set_threads(dict.fromkeys(self._before, 1))  # some builds have a limit for each thread
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                _set_threads(self._before)


def _set_threads(counts: dict[Any, int]) -> None:
    for library, count in counts.items():
        # Newer threadpoolctl ignores all but the thread that last set OpenBLAS's limit.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


one_blas_thread = _OneBlasThread()


@contextmanager
def working(cores: int | None, progressbar: bool) -> Iterator[None]:
    """Give a fit its threads and its one progress bar."""
    token = _cores.set(cores or (1 if in_worker() else min(available_cores(), _MOST_THREADS)))
    try:
        with one_blas_thread, one_bar(progressbar):
            yield
    finally:
        _cores.reset(token)


def each(function: Callable[[T], U], pieces: Sequence[T], worthwhile: bool = True) -> Iterator[U]:
    """Yield `function` of each piece, in order, with only a few results held at once.

    Threads are used inside `working`, if they are `worthwhile`, and never inside one another.

    >>> with working(2, False):
    ...     list(each(abs, [-1, 2, -3]))
    [1, 2, 3]
    """
    count = min(_cores.get(), len(pieces))
    if count < 2 or not worthwhile:
        yield from map(function, pieces)
        return

    def alone(piece: T) -> U:
        _cores.set(1)
        with one_bar(False):
            return function(piece)

    pool, waiting = ThreadPoolExecutor(count), deque[Future[U]]()
    try:
        for piece in pieces:
            waiting.append(pool.submit(copy_context().run, alone, piece))  # as for np.errstate
            if len(waiting) > count + 1:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
