"""speechocean762: English read by Mandarin speakers, half of them children (Zhang et al., 2021).

Two layouts are read: the published one (WAVE, train, test, resource), and a copy that is already
split into our sets, with Opus audio, lexicon.txt and lm.arpa.
"""

import os
from dataclasses import replace
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.corpora.enrolment import SPLIT_SETS, split_enrolment
from spkadapt.corpora.ngram import kneser_ney, write_arpa
from spkadapt.corpora.output import Sets, new_corpus
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.data.datadir import DataDir, read_data_dir
from spkadapt.io.files.streams import read_bytes, write_bytes
from spkadapt.io.files.text import parse_number

_ENROLMENT_PLACES = [1, 5, 9, 13, 17]


def prepare(source: Path, out: Path, threads: int = 1) -> Sets:
    """Make the data directories, lexicon and language model."""
    published = (source / "WAVE").is_dir()
    require(
        published or (source / "dev_enrol1").is_dir(),
        f"{source} is not speechocean762: it has no WAVE folder; download-corpus speechocean fetches it",
    )
    with new_corpus(out, source) as corpus:
        lexicon = read_lexicon(source / ("resource" if published else "") / "lexicon.txt", strip_stress=True)
        corpus.add_lexicon(lexicon)
        if published:
            train = read_set(source, "train")
            corpus.add_sets({"train": train, **split_test(read_set(source, "test"))})
            model = kneser_ney(train.transcripts().values(), (entry.word for entry in lexicon))
            write_arpa(corpus.folder / "lm.arpa", model)
        else:
            corpus.add_sets(corpus.decoded({name: read_set(source, name) for name in SPLIT_SETS}, threads))
            write_bytes(corpus.folder / "lm.arpa", read_bytes(source / "lm.arpa"))
    return corpus.sets


def read_set(source: Path, name: str) -> DataDir:
    """One of the corpus's data directories, in either layout."""
    data = read_data_dir(source / name)
    if (source / "WAVE").is_dir():
        # Some releases list paths on their authors' machine.
        paths = (os.path.abspath(source.joinpath("WAVE", *Path(u.audio).parts[-2:])) for u in data.utterances)
        data = DataDir([replace(u, audio=path) for u, path in zip(data.utterances, paths)], data.facts)
    for u in data.utterances:
        require(os.path.isfile(u.audio), f"{u.audio} is missing; this copy of speechocean762 is incomplete")
        require(u.words is not None, f"{source / name / 'text'} has no line for '{u.key}'")
        for fact in ("spk2age", "spk2gender"):
            require(u.speaker in data.facts.get(fact, {}), f"{source / name / fact} lacks '{u.speaker}'")
    return data


def age_of(data: DataDir, speaker: str) -> int:
    """A speaker's age in years, from spk2age."""
    return parse_number(int, data.facts["spk2age"][speaker], f"spk2age, speaker {speaker}")


def split_test(test: DataDir) -> Sets:
    """Deal the speakers out by age and gender: a third to dev, a third to eval, a third kept in reserve."""
    speakers = sorted(test.by_speaker(), key=lambda s: (age_of(test, s), test.facts["spk2gender"][s], s))
    dev = split_enrolment(test.of_speakers(speakers[0::3]), "dev", _ENROLMENT_PLACES)
    return dev | split_enrolment(test.of_speakers(speakers[1::3]), "eval", _ENROLMENT_PLACES)
