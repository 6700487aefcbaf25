"""WSJ0 and WSJ1 (LDC93S6 and LDC94S13), with the enrolment protocol of the NMF paper's section 6.1.

Each test has a 5k and a 20k task, read by the same speakers. A speaker is enrolled for one task
with sentences of the other, so that no test sentence has to be given up.
"""

import logging
import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.core.tally import Tally
from spkadapt.corpora import wsj_text
from spkadapt.corpora.discs import Discs
from spkadapt.corpora.output import Sets, new_corpus
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.data.datadir import DataDir, Utterance
from spkadapt.io.files.text import read_lines

log = logging.getLogger("spkadapt")
DEFAULT_LM = "tcb20onp"
_INDICES = {
    "train_si84": ("wsj0/doc/indices/train/tr_s_wv1.ndx", "11-13.1"),
    "nov92_5k": ("wsj0/doc/indices/test/nvp/si_et_05.ndx", "11-13.1"),
    "nov92_20k": ("wsj0/doc/indices/test/nvp/si_et_20.ndx", "11-13.1"),
    "train_si200": ("wsj1/doc/indices/si_tr_s.ndx", "13-34.1"),
    "dev93_5k": ("wsj1/doc/indices/h2_p0.ndx", "13-34.1"),
    "dev93_20k": ("wsj1/doc/indices/h1_p0.ndx", "13-34.1"),
    "nov93_5k": ("wsj1/doc/indices/wsj1/eval/h2_p0.ndx", "13-32.1"),
    "nov93_20k": ("wsj1/doc/indices/wsj1/eval/h1_p0.ndx", "13-32.1"),
}
_POOLS = {"dev": ("dev93",), "eval": ("nov92", "nov93")}
_OTHER_TASK = {"5k": "20k", "20k": "5k"}
_SENTENCE_SECONDS = {"_enrol1": 3, "_enrol6": 6, "_enrol8": 8}
_EVERYTHING = "_enrol100"
_SPEECH_SHARE = 69 / 81  # The paper's amounts leave out silence; SI-284 has 69 h of speech in 81 h.
_ENTRY = re.compile(r"(\d+)_(\d+)_(\d+):\s*(\S+)")
_WITHDRAWN = "wsj0/si_tr_s/401/"  # Listed in the index, but no part of the standard training set.


def prepare(
    sources: list[Path],
    out: Path,
    cmudict: Path,
    lm: str = DEFAULT_LM,
    threads: int = 1,
    tally: Tally | None = None,
) -> Sets:
    """Make the data directories, lexicon and language model from the folders that hold the discs.

    The audio stays where it is. With WSJ0 alone, only SI-84 and Nov92 are made.
    """
    tally = tally or Tally()
    with new_corpus(out, *sources, cmudict) as corpus:
        discs, dictionary = Discs(sources), read_lexicon(cmudict, strip_stress=True)
        listed = _read_sets(discs, threads, tally)
        model = wsj_text.read_language_model(discs, lm)
        sets = {"train_si84": listed["train_si84"], "train": listed["train_si84"]}
        if "train_si200" in listed:
            sets["train_si284"] = sets["train"] = _joined([listed["train_si84"], listed["train_si200"]])
        for pool, tests in _POOLS.items():
            sets |= _test_sets(pool, [test for test in tests if f"{test}_5k" in listed], listed)
        corpus.add_sets(sets)
        wsj_text.warn_of_genders(sets)
        wsj_text.add_language(corpus, model, dictionary)
    return corpus.sets


def _read_sets(discs: Discs, threads: int, tally: Tally) -> Sets:
    indices = {name: discs.find(*place) for name, place in _INDICES.items()}
    if not any(index for name, index in indices.items() if _INDICES[name][0].startswith("wsj1")):
        indices = {name: index for name, index in indices.items() if _INDICES[name][0].startswith("wsj0")}
    transcripts, facts = wsj_text.Transcripts(discs), {"spk2gender": wsj_text.read_genders(discs)}

    def find(key: str, entry: tuple[str, str]) -> Utterance:
        if (audio := discs.find(*entry)) is None:
            raise UtteranceError(f"{entry[0]} of disc {entry[1]} is missing")
        return Utterance(key, key[:3], str(audio), transcripts.words(key))

    sets = {}
    for name, index in indices.items():
        if index is None:
            ending, disc = _INDICES[name]
            raise InputError(f"{ending} is not under {discs}; add the folder that holds disc {disc}")
        entries = sorted(_read_index(index).items())
        sets[name] = DataDir([u for _, u in tally.run(find, entries, threads)], facts)
        require(sets[name].utterances, f"none of the audio that {index} lists was found with a transcript")
    if len(sets) < len(_INDICES):
        log.warning("WSJ1 was not found, so there is no SI-284, dev93 or Nov93; train is SI-84")
    return sets


def _read_index(index: Path) -> dict[str, tuple[str, str]]:
    """Each utterance's path and disc, from lines such as 11_1_1:wsj0/si_tr_s/01i/01ic0201.wv1."""
    entries = {}
    for number, line in read_lines(index):
        if line.startswith(";"):
            continue
        if not (match := _ENTRY.fullmatch(line)):
            raise InputError(f"{index}, line {number}: expected 'disc:path', found '{line[:60]}'")
        path = PurePosixPath(match[4].lower())
        if _WITHDRAWN not in str(path):
            entries[path.stem] = f"{path}{'' if path.suffix else '.wv1'}", f"{match[1]}-{match[2]}.{match[3]}"
    return entries


def _test_sets(pool: str, tests: list[str], listed: Sets) -> Sets:
    """Each task with its enrolment sets, and the same for all of them pooled."""
    sets: Sets = {}
    pooled: dict[str, list[DataDir]] = {}
    for test in tests:
        for task, other in _OTHER_TASK.items():
            scored = wsj_text.without_noises(listed[f"{test}_{task}"])
            enrolment = _enrolment(listed[f"{test}_{other}"].of_speakers(scored.by_speaker()))
            for suffix, data in {"": scored, **enrolment}.items():
                sets[f"{test}_{task}{suffix}"] = data
                pooled.setdefault(pool + suffix, []).append(_for_task(data, task))
    return sets | {name: _joined(parts) for name, parts in pooled.items()}


def _enrolment(data: DataDir) -> Sets:
    """For each amount, the one sentence of a speaker that comes nearest to it; and all sentences."""
    speech = {u.key: _SPEECH_SHARE * read_audio(Path(u.audio)).seconds for u in data.utterances}

    def nearest(seconds: float) -> list[Utterance]:
        return [min(talk, key=lambda u: abs(speech[u.key] - seconds)) for talk in data.by_speaker().values()]

    sets = {suffix: DataDir(nearest(seconds), data.facts) for suffix, seconds in _SENTENCE_SECONDS.items()}
    return sets | {_EVERYTHING: data}


def _for_task(data: DataDir, task: str) -> DataDir:
    """A person is one speaker for each task, or pooling would enrol them with their test sentences."""
    renamed = [
        replace(u, key=f"{u.speaker}_{task}-{u.key}", speaker=f"{u.speaker}_{task}") for u in data.utterances
    ]
    genders = {f"{speaker}_{task}": gender for speaker, gender in data.facts["spk2gender"].items()}
    return DataDir(renamed, {"spk2gender": genders})


def _joined(parts: list[DataDir]) -> DataDir:
    genders = {speaker: gender for part in parts for speaker, gender in part.facts["spk2gender"].items()}
    return DataDir([u for part in parts for u in part.utterances], {"spk2gender": genders})
