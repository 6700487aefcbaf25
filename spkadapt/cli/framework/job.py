"""One run of a command: its count of items, and the order in which inputs close and outputs appear."""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, BinaryIO, TypeVar

import click

from spkadapt.cli.framework.messages import logging_as
from spkadapt.core.blocks import Columns, part_of
from spkadapt.core.errors import SpkadaptError, UtteranceError
from spkadapt.core.parallel import Item, in_blocks
from spkadapt.core.progress import Progress
from spkadapt.core.tally import Tally
from spkadapt.io.files.streams import Location, open_output
from spkadapt.io.kaldi.codecs import Codec, Value
from spkadapt.io.kaldi.tables import TableLookup, TableWriter, read_table

Match = TypeVar("Match")
log = logging.getLogger("spkadapt")
_MOST_FRAMES = 1 << 16
_TURNS = 8


class Allowance:
    """How many items may be skipped: a count such as 3, or a share such as 10% or 0.1."""

    def __init__(self, text: str) -> None:
        self.text, self._is_count = text, text.isdecimal()
        try:
            self._limit = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        except ValueError:
            self._limit = math.nan
        if not (self._is_count or 0 <= self._limit <= 1):
            raise click.BadParameter(f"'{text}' is neither a count, such as 3, nor a share, such as 10%")

    def covers(self, skipped: int, total: int) -> bool:
        """Whether `skipped` of `total` items is within the allowance."""
        return skipped <= self._limit * (1 if self._is_count else total) + 1e-9


class Job:
    """One run of a command, through which it opens its inputs and outputs and processes its items.

    When the command returns, its inputs are closed, which is when a failed pipe shows. Only then, and
    only if something was done, do its outputs appear.
    """

    def __init__(self, name: str, unit: str | None, threads: int = 1, verbosity: int = 0) -> None:
        self.threads = threads
        self.remark = ""  # Ends the last line.
        self.may_be_empty = False
        self._name, self._unit, self._verbosity = name, unit, verbosity
        self._likelihood = self._scored = 0.0
        self._progress = Progress(name)
        self.tally = Tally(lambda: self._progress.show(self.tally.done + len(self.tally.skipped)))
        self._inputs, self._outputs = contextlib.ExitStack(), contextlib.ExitStack()
        self._flushes: list[Callable[[], object]] = []
        self._saves: list[Callable[[], object]] = []

    def note_likelihood(self, log_likelihood: float, frames: float) -> None:
        """Add to the average log-likelihood that ends the last line."""
        self._likelihood += log_likelihood
        self._scored += frames
        if self._scored:
            average = self._likelihood / self._scored
            self.remark = f"{self._scored:.0f} frames, log-likelihood {average:.6g} a frame"

    def expect(self, total: int) -> None:
        """Tell the progress bar how many items there are."""
        self._progress.total = total

    def block_size(self, most: int) -> int:
        """How many items to give a thread at once: few enough that all threads have work until the end."""
        return min(most, (self._progress.total or 0) // (_TURNS * self.threads) + 1)

    def run(
        self, work: Callable[[str, Item], Value], items: Iterable[tuple[str, Item]]
    ) -> Iterator[tuple[str, Value]]:
        """Apply `work` to keyed items on the job's threads, in order, counting and skipping."""
        if hasattr(items, "close"):
            self._inputs.callback(items.close)
        return self.tally.run(work, items, self.threads)

    def matched(
        self, blocks: Generator[Columns], find: Callable[[str], Any], model_for: Callable[[str], Any]
    ) -> Iterator[Columns]:
        """Parts of the blocks, with two more columns: what `find` has for each key, and their one model."""
        self._inputs.callback(blocks.close)

        def matches(keys: list[str]) -> Iterator[tuple[int, Any, Any]]:
            for place, key in enumerate(keys):
                try:
                    yield place, find(key), model_for(key)
                except UtteranceError as error:
                    self.tally.skip(key, error)
                    yield place, (), None

        for block in blocks:
            for part in in_blocks(
                matches(block[0]), lambda row: len(row[1]), _MOST_FRAMES, lambda row: row[2]
            ):
                places, *columns = zip(*part)
                if columns[1][0] is not None:
                    yield *part_of(block, places[0], places[-1] + 1), *columns

    def usable(
        self, outcomes: Iterable[tuple[Sequence[str], Value | UtteranceError]]
    ) -> Iterator[tuple[Sequence[str], Value]]:
        """The keys and results of `by_halves`. Those utterances count as done, and the others are skipped."""
        for keys, outcome in outcomes:
            if isinstance(outcome, UtteranceError):
                self.tally.skip(keys[0], outcome)
            else:
                self.tally.succeed(len(keys))
                yield keys, outcome

    def run_joined(
        self,
        work: Callable[[str, Item, Match], Value],
        items: Iterable[tuple[str, Item]],
        find: Callable[[str], Match],
    ) -> Iterator[tuple[str, Value]]:
        """Like `run`, and `work` also gets what `find` has for the key."""
        return self.run(lambda key, pair: work(key, *pair), self.joined(items, find))

    def joined(
        self, items: Iterable[tuple[str, Item]], find: Callable[[str], Match]
    ) -> Generator[tuple[str, tuple[Item, Match]]]:
        """Keyed items with what `find` has for them. It is not on threads, so a pipe is asked in order."""
        for key, item in items:
            try:
                yield key, (item, find(key))
            except UtteranceError as error:
                self.tally.skip(key, error)

    def reading(self, source: AbstractContextManager[Value]) -> Value:
        """Enter an input, to be closed before any output appears."""
        return self._inputs.enter_context(source)

    def lookup(
        self, rspecifier: str, codec: Codec[Value], utt2spk: Mapping[str, str] | None = None
    ) -> TableLookup[Value]:
        """Open an input table for access by key or, given `utt2spk`, by an utterance's speaker."""
        return self.reading(TableLookup(rspecifier, codec, utt2spk))

    def writing(self, target: AbstractContextManager[Value]) -> Value:
        """Enter an output, such as a new directory, to be completed if the job succeeds."""
        return self._outputs.enter_context(target)

    def writer(self, wspecifier: str, codec: Codec[Value]) -> TableWriter[Value]:
        """Open an output table, which appears if the job succeeds."""
        self._progress.make_way_for(wspecifier.partition(":")[2])
        writer = self.writing(TableWriter(wspecifier, codec))
        self._flushes.append(writer.flush)
        return writer

    def write(self, wspecifier: str, codec: Codec[Value], entries: Iterable[tuple[str, Value]]) -> None:
        """Stream keyed values into an output table."""
        writer = self.writer(wspecifier, codec)
        for key, value in entries:
            writer.write(key, value)

    def convert(self, source: str, target: str, codec: Codec[Value], work: Callable[[Value], Value]) -> None:
        """Write what `work` makes of each value of a table to another of the same type, as `run` does."""
        self.write(target, codec, self.run(lambda _key, value: work(value), read_table(source, codec)))

    def optional_writer(self, wspecifier: str | None, codec: Codec[Value]) -> Callable[[str, Value], None]:
        """A function that writes entries, or drops them if the table was not asked for."""
        return self.writer(wspecifier, codec).write if wspecifier else lambda _key, _value: None

    def output(self, location: Location = "-") -> BinaryIO:
        """Open a file, a pipe or `-` for bytes. A file appears if the job succeeds."""
        self._progress.make_way_for(str(location))
        stream = self.writing(open_output(location))
        self._flushes.append(stream.flush)
        return stream

    def write_lines(self, location: Location, lines: Iterable[str]) -> None:
        """Stream lines of text to a file, a pipe or `-`."""
        stream = self.output(location)
        for line in lines:
            stream.write(f"{line}\n".encode(errors="surrogateescape"))
            if self._progress.shares_terminal:
                stream.flush()

    def save(self, write: Callable[..., object], *arguments: Any, **keywords: Any) -> None:
        """Call a function that writes a whole file, once the inputs are known to be sound."""
        self._saves.append(functools.partial(write, *arguments, **keywords))

    @contextlib.contextmanager
    def running(self, allowance: Allowance) -> Iterator[None]:
        """The block in which a command runs. At its end, complete the outputs and log the last line.

        It is an error if nothing was done, or if more was skipped than `allowance` covers.
        """
        tally = self.tally
        with logging_as(self._name, self._verbosity):
            with self._outputs:
                with self._inputs, contextlib.closing(self._progress):
                    yield
                if self._unit is None and not tally.done:
                    tally.done = 1
                if not tally.done and not self.may_be_empty:
                    skipped = len(tally.skipped)
                    cause = f"all {skipped} were skipped" if skipped else "the input is empty"
                    raise SpkadaptError(f"no {self._unit} were done, so nothing is written: {cause}")
                # A full disk must show before the first output replaces an old one.
                for finish in self._flushes + self._saves:
                    finish()
            if not allowance.covers(len(tally.skipped), tally.done + len(tally.skipped)):
                raise SpkadaptError(
                    f"{self._summary()}; that is more than --max-skipped={allowance.text} allows, "
                    "but the output is kept"
                )
            log.info("%s", self._summary())

    def _summary(self) -> str:
        tally = self.tally
        unit = (self._unit or "").removesuffix("s" if tally.done == 1 else "")
        parts = [f"done {tally.done} {unit}".rstrip() + f", skipped {len(tally.skipped)}"]
        if tally.frames:
            parts.append(f"{tally.frames:.0f} frames, gain {tally.gain / tally.frames:.6g} a frame")
        return "; ".join([*parts, self.remark] if self.remark else parts)
