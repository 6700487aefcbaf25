"""AN4, Carnegie Mellon's census database, in the layout of github.com/cmusphinx/an4."""

import os
import re
from pathlib import Path

from spkadapt.core.errors import InputError, require
from spkadapt.corpora.enrolment import split_enrolment
from spkadapt.corpora.output import Sets, new_corpus
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.data.datadir import DataDir, Utterance
from spkadapt.io.files.streams import read_bytes, write_bytes
from spkadapt.io.files.text import read_lines

HELD_OUT = 12
_TRANSCRIPT = re.compile(r"(.*)\((\S+)\)")
_NAME = re.compile(r"(?P<prompt>\w+)-(?P<speaker>[fm]\w+)-b")


def prepare(source: Path, out: Path) -> Sets:
    """Make the data directories, lexicon and language model. The audio stays where it is."""
    require(
        (source / "etc/an4_train.fileids").is_file(),
        f"{source} is not AN4: it has no etc/an4_train.fileids; download-corpus an4 fetches the corpus",
    )
    with new_corpus(out, source) as corpus:
        train, test = _read_set(source, "train"), _read_set(source, "test")
        held = _held_out(list(train.by_speaker()))
        corpus.add_sets(
            {
                "train": train,
                "test": test,
                "train_fit": train.of_speakers(train.by_speaker().keys() - held),
                "train_held": train.of_speakers(held),
                **split_enrolment(test, "test_rest"),
                **split_enrolment(train.of_speakers(held), "train_held_rest"),
            }
        )
        corpus.add_lexicon(read_lexicon(source / "etc/an4.dic"))
        write_bytes(corpus.folder / "lm.arpa", read_bytes(source / "etc/an4.lm"))
    return corpus.sets


def _held_out(speakers: list[str]) -> set[str]:
    """Evenly spaced speakers. Their names start with f or m, so the genders keep their proportions."""
    count = min(HELD_OUT, len(speakers) // 2)
    return {speakers[(2 * n + 1) * len(speakers) // (2 * count)] for n in range(count)}


def _read_set(source: Path, name: str) -> DataDir:
    listing, transcription = (source / f"etc/an4_{name}.{kind}" for kind in ("fileids", "transcription"))
    words = {}
    for number, line in read_lines(transcription):
        if not (match := _TRANSCRIPT.fullmatch(line)):
            raise InputError(f"{transcription}, line {number}: expected 'WORDS (utterance)'")
        words[match[2]] = [word for word in match[1].split() if word not in ("<s>", "</s>")]
    utterances = []
    for number, line in read_lines(listing):
        match = _NAME.fullmatch(Path(line).name)
        if not match or match[0] not in words:
            raise InputError(f"{listing}, line {number}: '{line}' is not an utterance of {transcription}")
        speaker, audio = match["speaker"], _find_audio(source / "wav" / line)
        utterances.append(Utterance(f"{speaker}-{match['prompt']}", speaker, audio, words[match[0]]))
    genders = {utterance.speaker: utterance.speaker[0] for utterance in utterances}
    return DataDir(sorted(utterances, key=lambda u: u.key), {"spk2gender": genders})


def _find_audio(stem: Path) -> str:
    for suffix in (".wav", ".flac", ".sph"):
        if os.path.isfile(f"{stem}{suffix}"):
            return os.path.abspath(f"{stem}{suffix}")
    raise InputError(f"{stem}.wav is missing (as are .flac and .sph); this copy of AN4 is incomplete")
