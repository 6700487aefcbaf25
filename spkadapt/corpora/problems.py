"""What can be wrong with a data directory, each kind with its remedy, and the report of what was found."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum

from spkadapt.graph.coverage import Coverage

_EXCLUDE = "or drop them with --offenders=FILE and then subset-data-dir --exclude=FILE"
_EXAMPLES = 3


class Kind(Enum):
    """A kind of problem. Its value is the remedy."""

    UNREADABLE_FILE = "mend the file"
    MALFORMED_LINE = "correct or remove the lines"
    DUPLICATE_KEY = "remove or rename one line of each pair"
    UNMATCHED_KEY = "add the missing lines, or remove the key from every file"
    STALE_SPK2UTT = "delete spk2utt; subset-data-dir DATA NEW writes it afresh from utt2spk"
    MISSING_AUDIO = f"correct the paths in wav.scp, {_EXCLUDE}"
    UNREADABLE_AUDIO = f"convert the files to WAV or FLAC, {_EXCLUDE}"
    UNUSABLE_FEATURES = f"correct the entries of feats.scp, {_EXCLUDE}"
    EMPTY_AUDIO = f"replace the recordings, {_EXCLUDE}"
    OVERLONG_SEGMENT = f"correct the times in segments, which are in seconds, {_EXCLUDE}"
    MIXED_SAMPLE_RATES = f"resample the files to one rate, {_EXCLUDE}"
    UNKNOWN_WORD = "add the words to the lexicon or correct the text; until then each trains the unknown word"
    SEVERAL_CHANNELS = "choose one with --channel when computing features, or in a fifth column of segments"
    REPEATED_AUDIO = "remove one of each pair, unless the repetition is meant"
    EMPTY_TRANSCRIPT = "add the words, unless nothing is said"
    NO_SPEAKERS = "add utt2spk; without it each utterance is its own speaker, which leaves little to adapt on"
    UNSORTED_FILE = "only Kaldi's own tools mind; subset-data-dir DATA NEW writes a sorted copy"

    @property
    def label(self) -> str:
        """The kind's name in reports."""
        return self.name.lower().replace("_", "-")

    @property
    def is_error(self) -> bool:
        """Whether it fails validation, rather than being a warning."""
        return self not in _WARNINGS


_WARNINGS = {
    Kind.SEVERAL_CHANNELS,
    Kind.REPEATED_AUDIO,
    Kind.EMPTY_TRANSCRIPT,
    Kind.NO_SPEAKERS,
    Kind.UNSORTED_FILE,
}


@dataclass
class Findings:
    """The size of a data directory, and its offenders by kind: a key (or a file's name) and a detail."""

    utterances: int = 0
    speakers: int = 0
    words: int = 0
    coverage: Coverage | None = None  # None without a lexicon.
    seconds: float | None = None
    offenders: dict[Kind, list[tuple[str, str]]] = field(default_factory=dict)

    def add(self, kind: Kind, key: str, detail: object) -> None:
        """Note one offender."""
        self.offenders.setdefault(kind, []).append((key, " ".join(str(detail).split())))

    @property
    def errors(self) -> str:
        """The count of each kind of error, in one line; empty if there are none."""
        return ", ".join(f"{len(cases)} {k.label}" for k, cases in self.offenders.items() if k.is_error)

    def report(self) -> Iterator[str]:
        """Lines for a person: the size, then each kind with examples and its remedy."""
        audio = "" if self.seconds is None else f", {self.seconds:.1f} s of audio"
        yield f"{self.utterances} utterances, {self.speakers} speakers, {self.words} words{audio}"
        if self.coverage and self.coverage.unknown:
            yield str(self.coverage)
        for kind in Kind:
            if cases := self.offenders.get(kind):
                yield f"{'error' if kind.is_error else 'warning'}: {kind.label}: {len(cases)}"
                yield from (f"  {key}: {detail}" for key, detail in cases[:_EXAMPLES])
                yield f"  remedy: {kind.value}"

    def error_lines(self) -> list[str]:
        """`key kind detail` for every error."""
        errors = (kind for kind in Kind if kind.is_error)
        return [f"{key} {k.label} {detail}" for k in errors for key, detail in self.offenders.get(k, [])]
