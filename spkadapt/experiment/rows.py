"""One row of a results table: a method, an amount of enrolment, and a set's references and hypotheses."""

import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Input
from spkadapt.core.errors import InputError, require
from spkadapt.core.tally import Tally
from spkadapt.evaluate.wer import Errors, count_errors
from spkadapt.graph.coverage import in_lexicon_words
from spkadapt.io.data.datadir import DataDir
from spkadapt.io.files.streams import Location, read_bytes
from spkadapt.io.files.text import write_lines
from spkadapt.io.fst.lattice import Lattice
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.io.store.container import decode_json, stored, to_json
from spkadapt.methods import registry
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.jobs import enrol, transcribe
from spkadapt.system.prepare.preparation import Preparation
from spkadapt.system.recognise.recogniser import Recogniser


@stored("result-row")
@dataclass(frozen=True)
class Row:
    """One condition's results. `utterances` maps each key to its speaker, its reference and its hypothesis.

    A point of the enrolment curve also has the `seconds` of speech that it allowed, and its `draw`.
    """

    method: str
    enrol: str
    set: str
    utterances: dict[str, list[str]]
    seconds: float | None = None
    draw: int = 0

    def __post_init__(self) -> None:
        require(set(map(len, self.utterances.values())) <= {3}, "a row's utterances are malformed")

    def errors(self, equivalents: Mapping[str, str] | None = None) -> Errors:
        """The errors of each speaker."""
        speakers, *sides = ({key: fields[i] for key, fields in self.utterances.items()} for i in range(3))
        references, hypotheses = ({key: text.split() for key, text in side.items()} for side in sides)
        return count_errors(references, hypotheses, equivalents).grouped(speakers)

    def write(self, location: Location) -> None:
        """Write the row as one line of JSON."""
        write_lines(location, [json.dumps(to_json(self, []), ensure_ascii=False)])


def read_rows(locations: Iterable[Location]) -> list[Row]:
    """Shards of one row are joined. Rows keep the order in which they first appear."""
    joined: dict[tuple, Row] = {}
    for location in locations:
        try:
            row = decode_json(read_bytes(location), Row)
        except InputError as error:
            raise InputError(f"{location}: {error}") from None
        key = row.method, row.enrol, row.set, row.seconds, row.draw
        earlier = joined[key].utterances if key in joined else {}
        joined[key] = replace(row, utterances=earlier | row.utterances)
    return list(joined.values())


def pooled(rows: list[Row], name: str, sets: list[str]) -> list[Row]:
    """A row over all of `sets`, for each method and enrolment that has every one."""
    groups: dict[tuple[str, str], dict[str, Row]] = {}
    for row in rows:
        if row.set in sets and row.seconds is None:
            groups.setdefault((row.method, row.enrol), {})[row.set] = row
    return [
        Row(*key, name, {f"{row.set}/{k}": v for row in parts.values() for k, v in row.utterances.items()})
        for key, parts in groups.items()
        if parts.keys() == set(sets)
    ]


def halved(rows: list[Row], name: str) -> Iterator[Row]:
    """Rows of the sets NAME_early and NAME_late, which each have half of each speaker's utterances."""
    for row in (row for row in rows if row.set == name and row.seconds is None):
        by_speaker: dict[str, list[str]] = {}
        for key in sorted(row.utterances):
            by_speaker.setdefault(row.utterances[key][0], []).append(key)
        early = {key for keys in by_speaker.values() for key in keys[: len(keys) // 2]}
        for suffix, keys in ("early", early), ("late", row.utterances.keys() - early):
            yield replace(
                row, set=f"{name}_{suffix}", utterances={k: row.utterances[k] for k in sorted(keys)}
            )


def drawn(system: System, data: DataDir, seconds: float, draw: int) -> DataDir:
    """Each speaker's utterances in a random order, as many as it takes to hold this much speech."""
    recogniser, front_end, chosen = Recogniser(system), system.acoustics.front_end, []
    for speaker, utterances in in_lexicon_words(data, system.lang).by_speaker().items():
        speech = Preparation.of(system).to_enrol(utterances, True, Tally())
        spoken = 0.0
        for index in np.random.default_rng([draw, zlib.crc32(speaker.encode())]).permutation(len(utterances)):
            if spoken >= seconds:
                break
            keys = [utterances[index].key]
            for hypothesis in recogniser.listen(speech, system.unadapted, Tally(), True, keys=keys).values():
                phones = recogniser.transitions.table.phone[hypothesis.path.alignment]
                frames = np.count_nonzero(~np.isin(phones, system.lang.silence_phones))
                spoken += frames * front_end.frame_seconds
                chosen.append(utterances[index])
    return DataDir(chosen)


def _unenrolled(system: System, method: str) -> Profile:
    """The profile of a chain that needs no speech, because it only switches to another model."""
    needs = {entry.method.needs for entry in registry.entries_of(method)}
    require(needs == {Input.MODEL}, f"the method {method} needs --enrol")
    chain, frames = system.chain(method), np.zeros((0, system.acoustics.model.dim), np.float32)
    fit = chain.fit(Evidence(frames, Posterior.certain(np.zeros(0, np.int32))))
    return Profile(method, chain.identity, 0.0, [estimate.parameters for estimate in fit.estimates])


def evaluate(
    system: System,
    data: DataDir,
    method: str,
    enrolment: DataDir | str | None,
    max_seconds: float = math.inf,
    first_pass: Mapping[str, Lattice] | None = None,
    threads: int = 1,
    tally: Tally | None = None,
) -> dict[str, list[str]]:
    """A row's utterances. `enrolment` is other speech, or `all` or `incremental` for the scored set.

    The scored set's transcripts are never shown to the system. An utterance that fails counts as empty.
    """
    unseen, profiles, mode = data.without_text(), None, None if method == "default" else "none"
    if enrolment == "incremental":
        mode = "incremental"
    elif enrolment == "all":
        profiles = enrol(system, unseen, method, first_pass=first_pass, threads=threads)
    elif isinstance(enrolment, DataDir):
        enrolling = enrolment.of_speakers(data.by_speaker())
        overlaps = enrolling.utterances or not data.utterances
        require(overlaps, "the enrolment data has none of the scored speakers")
        profiles = enrol(system, enrolling, method, max_seconds=max_seconds, threads=threads)
    elif method not in ("si", "default"):
        profiles = dict.fromkeys(data.by_speaker(), _unenrolled(system, method))
    transcripts = transcribe(
        system, unseen, profiles, self_adaptation=mode, method=method, threads=threads, tally=tally
    )
    hypotheses = {transcript.key: " ".join(transcript.words) for transcript in transcripts}
    references = {
        key: " ".join(system.lang.lexicon_words(words)) for key, words in data.transcripts().items()
    }
    scored = [utterance for utterance in data.utterances if utterance.key in references]
    return {u.key: [u.speaker, references[u.key], hypotheses.get(u.key, "")] for u in scored}
