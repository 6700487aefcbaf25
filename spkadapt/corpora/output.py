"""The directory that preparing a corpus leaves: data directories, lexicon.txt and lm.arpa."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from spkadapt.core.arrays import Array
from spkadapt.core.errors import require
from spkadapt.core.parallel import map_ordered
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.io.audio.recording import read_audio, resample, write_audio
from spkadapt.io.data.datadir import DataDir, Utterance, write_data_dir
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.streams import file_name
from spkadapt.io.files.text import write_lines

RATE = 16000
Sets = dict[str, DataDir]


@dataclass
class CorpusOutput:
    """A corpus being prepared. Files go under `folder`, which becomes `final` when it is complete."""

    folder: Path
    final: Path
    sets: Sets = field(default_factory=dict)

    def add_audio(self, speaker: str, key: str, samples: Array) -> str:
        """Write (samples,) at RATE as a WAV file, and return the path that it will have in the end."""
        return self.write(f"audio/{file_name(speaker)}", key, samples, RATE)

    def write(self, subfolder: str, key: str, samples: Array, rate: int, floating: bool = False) -> str:
        """Like `add_audio`, for any sub-folder and sample rate."""
        relative = Path(subfolder, f"{file_name(key)}.wav")
        (self.folder / subfolder).mkdir(parents=True, exist_ok=True)
        write_audio(self.folder / relative, samples, rate, floating)
        return str(self.final / relative)

    def decoded(self, sets: Sets, threads: int) -> Sets:
        """The sets with WAV audio, because decoding Opus takes longer than computing features."""

        def decode(utterance: Utterance) -> Utterance:
            audio = read_audio(Path(utterance.audio))
            samples = resample(audio.channel(None), audio.rate, RATE)
            return replace(utterance, audio=self.add_audio(utterance.speaker, utterance.key, samples))

        distinct = {u.key: u for data in sets.values() for u in data.utterances}
        decoded = {u.key: u for u in map_ordered(decode, distinct.values(), threads)}
        return {name: DataDir([decoded[u.key] for u in d.utterances], d.facts) for name, d in sets.items()}

    def add_sets(self, sets: Mapping[str, DataDir]) -> None:
        """Write each set as a data directory of its name, sorted by key. An empty set is an error."""
        for name, data in sets.items():
            require(data.utterances, f"the corpus has too few utterances or speakers for the set '{name}'")
            self.sets[name] = DataDir(sorted(data.utterances, key=lambda u: u.key), data.facts)
            (self.folder / name).mkdir()
            # Kaldi refuses a directory in which only some speakers have a gender.
            speakers = data.by_speaker().keys()
            whole = {file: facts for file, facts in data.facts.items() if speakers <= facts.keys()}
            write_data_dir(self.folder / name, DataDir(self.sets[name].utterances, whole))

    def add_lexicon(self, lexicon: Iterable[Pronunciation]) -> None:
        """Write lexicon.txt, sorted and without repeated lines."""
        lines = {f"{entry.word} {' '.join(entry.phones)}" for entry in lexicon}
        write_lines(self.folder / "lexicon.txt", sorted(lines))


def protect(sources: Iterable[Path], out: Path) -> None:
    """Refuse to write `out` if an input is inside it, which may be a file of an earlier run."""
    final = Path(os.path.realpath(out))
    for source in sources if final.exists() else []:
        require(
            not Path(os.path.realpath(source)).is_relative_to(final),
            f"writing {out} would replace {source}, which is an input; name another directory",
        )


@contextlib.contextmanager
def new_corpus(out: Path, *sources: Path) -> Iterator[CorpusOutput]:
    """Fill a corpus directory that appears whole, or not at all."""
    for source in sources:
        require(source.exists(), f"{source} does not exist")
    protect(sources, out)
    with new_directory(out, "corpus") as folder:
        yield CorpusOutput(folder, Path(os.path.realpath(out)))
