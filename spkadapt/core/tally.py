"""The count of items done and skipped that ends every command."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator

from spkadapt.core.errors import SpkadaptError, UtteranceError
from spkadapt.core.parallel import Item, Result, map_ordered

log = logging.getLogger("spkadapt")


class Tally:
    """Counts the items that a job has done, and those that it has skipped.

    Args:
        on_progress: Called whenever items are done, perhaps from another thread.

    Attributes:
        done: The number of items done.
        skipped: The cause for each skipped item, by its key.
        frames, gain: The frames that an estimator used, and its total gain in log-likelihood.

    Example:
        >>> tally = spkadapt.Tally()
        >>> files = ["data/audio/test0001/test0001-001.wav", "missing.wav"]
        >>> transcripts = list(spkadapt.transcribe("system", files, tally=tally))
        >>> tally.done, list(tally.skipped)
        (1, ['missing'])
    """

    def __init__(self, on_progress: Callable[[], None] | None = None) -> None:
        self.done = 0
        self.skipped: dict[str, str] = {}
        self.frames = 0.0
        self.gain = 0.0
        self._on_progress = on_progress
        self._lock = threading.Lock()

    def succeed(self, count: int = 1) -> None:
        """Count items as done."""
        with self._lock:
            self.done += count
            if self._on_progress:
                self._on_progress()

    def skip(self, key: str, cause: object) -> None:
        """Name an item as skipped, once however often it fails."""
        with self._lock:
            if key not in self.skipped:
                self.skipped[key] = str(cause)
                log.warning("skipping %s: %s", key, cause)

    def add_gain(self, gain: float, frames: float) -> None:
        """Add an estimate's total gain in log-likelihood, and the frames that it is over."""
        with self._lock:
            self.gain += gain
            self.frames += frames

    def run(
        self, work: Callable[[str, Item], Result], items: Iterable[tuple[str, Item]], threads: int = 1
    ) -> Iterator[tuple[str, Result]]:
        """Apply `work` to keyed items in order, skipping those for which it raises UtteranceError."""
        for pair in self.outcomes(work, items, threads):
            self.succeed()
            yield pair

    def outcomes(
        self, work: Callable[[str, Item], Result], items: Iterable[tuple[str, Item]], threads: int = 1
    ) -> Iterator[tuple[str, Result]]:
        """Like `run`, but it does not count the items as done."""

        def attempt(pair: tuple[str, Item]) -> tuple[str, Result | UtteranceError]:
            try:
                return pair[0], work(*pair)
            except UtteranceError as error:
                return pair[0], error
            except SpkadaptError as error:
                raise type(error)(f"{pair[0]}: {error}") from None

        for key, outcome in map_ordered(attempt, items, threads):
            if isinstance(outcome, UtteranceError):
                self.skip(key, outcome)
            else:
                yield key, outcome
