"""LibriSpeech: read audiobooks (Panayotov, Chen, Povey and Khudanpur, ICASSP 2015).

Two layouts are read: the published one (PART/SPEAKER/CHAPTER, with any of its parts), and a copy that is
already split into our sets, with Opus audio. The lexicon and language model are PocketSphinx's.
"""

import os
from dataclasses import replace
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.corpora.enrolment import ENROLLED, SPLIT_SETS
from spkadapt.corpora.output import Sets, new_corpus
from spkadapt.graph import pocketsphinx_data
from spkadapt.graph.lexicon import Pronunciation, read_lexicon
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.data.datadir import DataDir, Utterance, read_data_dir
from spkadapt.io.files.streams import read_bytes, write_bytes
from spkadapt.io.files.text import read_lines, read_lists

_UNKNOWN = Pronunciation("<unk>", ("SPN",))
_ENROLMENT_SECONDS = 3.5
_SCORED = 25


def prepare(source: Path, out: Path, threads: int = 1) -> Sets:
    """Make the data directories in lower case, lexicon.txt, and lm.bin in Sphinx's format."""
    dictionary, trigram = pocketsphinx_data.dictionary_path(), pocketsphinx_data.trigram_path()
    with new_corpus(out, source) as corpus:
        if (source / "dev_enrol1").is_dir():
            corpus.add_sets(corpus.decoded({name: _read_set(source / name) for name in SPLIT_SETS}, threads))
        else:
            nested = source / "LibriSpeech"
            corpus.add_sets(_published(nested if nested.is_dir() else source))
        corpus.add_lexicon([*read_lexicon(dictionary), _UNKNOWN])
        write_bytes(corpus.folder / "lm.bin", read_bytes(trigram))
    return corpus.sets


def _read_set(folder: Path) -> DataDir:
    data = read_data_dir(folder)
    for u in data.utterances:
        require(os.path.isfile(u.audio), f"{u.audio} is missing; this copy of LibriSpeech is incomplete")
        require(u.words is not None, f"{folder / 'text'} has no line for '{u.key}'")
    return DataDir([replace(u, words=_lower(u.words or [])) for u in data.utterances], data.facts)


def _lower(words: list[str]) -> list[str]:
    return [word.lower() for word in words]


def _published(root: Path) -> Sets:
    """Every part named train-* and dev-other train; test-clean is split."""
    training = [*sorted(root.glob("train-*/")), *root.glob("dev-other/")]
    require(
        training and (root / "test-clean").is_dir() and (root / "SPEAKERS.TXT").is_file(),
        f"{root} is not LibriSpeech with SPEAKERS.TXT, test-clean and a training part; "
        "download-corpus librispeech fetches them",
    )
    rows = (line.split("|") for _, line in read_lines(root / "SPEAKERS.TXT") if not line.startswith(";"))
    genders = {row[0].strip(): row[1].strip().lower() for row in rows if len(row) > 1}
    train, test = _read_parts(training, genders), _read_parts([root / "test-clean"], genders)
    return {"train": train, **split_test(test)}


def _read_parts(parts: list[Path], genders: dict[str, str]) -> DataDir:
    """Parts may overlap, as train-clean-5 and train-clean-100 do."""
    utterances = {}
    for transcript in (path for part in parts for path in sorted(part.glob("*/*/*.trans.txt"))):
        speaker = transcript.parts[-3]
        require(speaker.isdecimal() and speaker in genders, f"SPEAKERS.TXT lacks the speaker of {transcript}")
        for key, words in read_lists(transcript).items():
            audio = os.path.abspath(transcript.with_name(f"{key}.flac"))
            require(os.path.isfile(audio), f"{audio} is missing; this copy of LibriSpeech is incomplete")
            utterances[key] = Utterance(key, speaker, audio, words=_lower(words))
    return DataDir([utterances[key] for key in sorted(utterances)], {"spk2gender": genders})


def split_test(test: DataDir) -> Sets:
    """Deal the speakers out by gender and number: a third to eval, a third to dev, a third kept in reserve.

    A speaker enrols with the utterances that are nearest to 3.5 s, and 25 of the others are scored.
    """
    by_speaker = test.by_speaker()
    sets: Sets = {}
    speakers = sorted(by_speaker, key=lambda speaker: (test.facts["spk2gender"][speaker], int(speaker)))
    for name, chosen in (("dev", speakers[1::3]), ("eval", speakers[0::3])):
        parts: dict[str, list[Utterance]] = {name: [], f"{name}_enrol1": [], f"{name}_enrol5": []}
        for speaker in chosen:
            nearest = sorted(by_speaker[speaker], key=lambda u: (_distance_from_enrolment(u), u.key))
            if others := sorted(nearest[ENROLLED:], key=lambda u: u.key):
                places = sorted({i * len(others) // _SCORED for i in range(_SCORED)})
                parts[name] += [others[place] for place in places]
                parts[f"{name}_enrol1"] += nearest[:1]
                parts[f"{name}_enrol5"] += nearest[:ENROLLED]
        sets |= {key: DataDir(utterances, test.facts) for key, utterances in parts.items()}
    return sets


def _distance_from_enrolment(utterance: Utterance) -> float:
    return abs(read_audio(Path(utterance.audio)).seconds - _ENROLMENT_SECONDS)
