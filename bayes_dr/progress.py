"""Progress bars on stderr, shown only once work has proved to be long."""

from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar, cast

from tqdm import tqdm

T = TypeVar("T")

_DELAY = 2.0  # seconds
_FORMAT = "{l_bar}{bar}| {elapsed}"  # stages differ too much for a forecast of the time left


class _Bar:
    """One bar for many stages. Each takes a share of what is left, so the bar only advances."""

    def __init__(self) -> None:
        self.shown = tqdm(total=1.0, delay=_DELAY, leave=False, miniters=0, bar_format=_FORMAT)
        self._end = 1.0  # of the step in hand, which a stage inside it may not pass

    def stage(self, steps: Iterable[T], label: str, total: int, share: float) -> Iterator[T]:
        start, end = self.shown.n, self._end
        width = share * (end - start) / max(total, 1)
        try:
            for done, step in enumerate(steps, 1):
                self._end = until = start + min(done, total) * width
                self.shown.set_description(label, refresh=False)
                yield step
                self.shown.update(max(until - self.shown.n, 0))
        finally:
            self._end = end


_bar: ContextVar[_Bar | None] = ContextVar("bar", default=None)


@contextmanager
def one_bar(show: bool) -> Iterator[None]:
    """Have all that is tracked in this block share one bar, if `show` is true."""
    outer = _bar.get()
    bar = (outer or _Bar()) if show else None
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)
        if bar and not outer:
            bar.shown.close()


def make_way() -> None:
    """Wipe the bar until its next step, for a sampler that draws its own."""
    if (bar := _bar.get()) and bar.shown.format_dict["elapsed"] >= _DELAY:
        bar.shown.clear()


def track(
    steps: Iterable[T], label: str, show: bool, total: int | None = None, share: float = 1.0
) -> Iterator[T]:
    """Iterate over `steps`, drawing a bar after two seconds if `show` is true.

    Inside `one_bar`, the steps move that bar by their `share` of what is left of it.
    """
    if not show:
        return iter(steps)
    if bar := _bar.get():
        return bar.stage(steps, label, len(cast(Sized, steps)) if total is None else total, share)
    return iter(tqdm(steps, desc=label, total=total, delay=_DELAY, leave=False))
