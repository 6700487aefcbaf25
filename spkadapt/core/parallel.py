"""Threads over utterances and speakers. Kernels release the GIL, so threads scale."""

import contextlib
import functools
import os
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import FrozenInstanceError
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_cores() -> int:
    """The cores that this process may use, within any limit of its container."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as limit:
        quota, period = map(int, limit.read().split())
        cores = min(cores, -(-quota // period))
    return cores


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


def in_blocks(
    items: Iterable[Item],
    size: Callable[[Item], int],
    enough: int,
    kind: Callable[[Item], object] = lambda _: None,
) -> Iterator[list[Item]]:
    """Runs of items of the same `kind`. Each ends as soon as its sizes add up to `enough`."""
    block: list[Item] = []
    total = 0
    for item in items:
        if block and kind(item) != kind(block[0]):
            yield block
            block, total = [], 0
        block.append(item)
        if (total := total + size(item)) >= enough:
            yield block
            block, total = [], 0
    if block:
        yield block


def fold_ordered(
    work: Callable[[Item], Result], absorb: Callable[[Result], object], items: Iterable[Item], threads: int
) -> None:
    """Do `work` on threads, and `absorb` the results one at a time, in the items' order.

    For when making the items is itself much of the job: the calling thread is one of the `threads`,
    and does `work` only while the others are behind.
    """
    if threads <= 1:
        for item in items:
            absorb(work(item))
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    def finish(get: Callable[[], Result], before: Future[None] | None) -> None:
        result = get()
        if before:
            before.result()
        absorb(result)

    pending: deque[Future[None]] = deque()
    pool = ThreadPoolExecutor(threads - 1)
    try:
        for item in items:
            while pending and (pending[0].done() or len(pending) >= 4 * threads):
                pending.popleft().result()
            get = functools.partial(work, item)
            if len(pending) >= 2 * threads - 1:
                get = functools.partial(lambda result: result, get())
            pending.append(pool.submit(finish, get, pending[-1] if pending else None))
        for future in pending:
            future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class once(Generic[Result]):
    """A property that is computed at its first use, without a lock: threads that race both compute it.

    An ordinary instance keeps the value as an attribute. A frozen one is never written to: its value
    is kept here until the instance goes, and so must not refer back to it.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__
        self._of_frozen: dict[int, Result] = {}

    def __get__(self, instance: Any, _owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        if (key := id(instance)) in self._of_frozen:
            return self._of_frozen[key]
        value = self._compute(instance)
        try:
            setattr(instance, self._compute.__name__, value)
        except FrozenInstanceError:
            weakref.finalize(instance, self._of_frozen.pop, key, None)
            return self._of_frozen.setdefault(key, value)
        return value


class _Lease:
    """Holds a value for as long as its thread lives."""

    value: Any


class PerThread(Generic[Result]):
    """A working value for each thread. When a thread ends, a later one gets its value."""

    def __init__(self, make: Callable[[], Result]) -> None:
        self._make = make
        self._local = threading.local()
        self._spare: deque[Result] = deque()

    def get(self) -> Result:
        """The calling thread's value."""
        if not hasattr(self._local, "lease"):
            self._local.lease = lease = _Lease()
            try:
                lease.value = self._spare.pop()
            except IndexError:
                lease.value = self._make()
            weakref.finalize(lease, self._spare.append, lease.value)
        return self._local.lease.value
