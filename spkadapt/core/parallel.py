"""Threads over utterances and speakers. Kernels release the GIL, so threads scale."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar, overload

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_ordered(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Like `map`, on threads. Reads only a few items ahead, so memory stays flat."""
    if threads <= 1:
        yield from map(work, items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    from threadpoolctl import threadpool_limits

    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        with threadpool_limits(1):
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) >= 4 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def fold_ordered(
    work: Callable[[Item], Result], absorb: Callable[[Result], object], items: Iterable[Item], threads: int
) -> None:
    """Do `work` on threads, each of which then has its turn to `absorb` the result, in the items\' order."""

    def with_turns() -> Iterator[tuple[Item, threading.Event | None, threading.Event]]:
        before = None
        for item in items:
            yield item, before, (before := threading.Event())

    def run(task: tuple[Item, threading.Event | None, threading.Event]) -> None:
        item, before, own = task
        try:
            result = work(item)
            if before:
                before.wait()
            absorb(result)
        finally:
            own.set()

    deque(map_ordered(run, with_turns(), threads), maxlen=0)


class once(Generic[Result]):
    """`functools.cached_property` without Python 3.11's lock, which all instances of a class share."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    @overload
    def __get__(self, instance: None, owner: type) -> "once[Result]": ...
    @overload
    def __get__(self, instance: object, owner: type) -> Result: ...
    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            return self
        return instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))


class PerThread(Generic[Result]):
    """A working value that each thread makes once and then reuses."""

    def __init__(self, make: Callable[[], Result]) -> None:
        self._make = make
        self._local = threading.local()
        self.made: list[Result] = []

    def get(self) -> Result:
        if not hasattr(self._local, "value"):
            self._local.value = self._make()
            self.made.append(self._local.value)
        return self._local.value
