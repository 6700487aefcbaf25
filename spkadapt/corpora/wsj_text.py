"""The words of the Wall Street Journal corpora: transcripts, genders, language models and lexicon."""

import io
import itertools
import logging
import re
from collections.abc import Iterable
from dataclasses import replace

from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.corpora import lzw
from spkadapt.corpora.discs import Discs
from spkadapt.corpora.output import CorpusOutput, Sets
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.io.data.datadir import DataDir
from spkadapt.io.files.streams import read_bytes, write_bytes
from spkadapt.io.files.text import decode, read_fields, read_lines
from spkadapt.io.kaldi.symbols import fold

log = logging.getLogger("spkadapt")
NOISE = "<NOISE>"
_FILLERS = [Pronunciation(NOISE, ("NSN",)), Pronunciation("<UNK>", ("SPN",))]
_SPEAKER = re.compile(r"\w{3}")
_LINE = re.compile(r"(.*)\((\w{8})\)")
# Pauses, truncation, and noises that overlap words: [<door_slam], [door_slam>], [ring/] and [/ring].
_UNSPOKEN = re.compile(r"[.~]|\[<\w+\]|\[\w+>\]|.*\[(\w+/|/\w+)\]")
_NOISE = re.compile(r"\[\w+\]")
_RETRACTED = re.compile(r"<([\w']+)>")
# Stars surround a mispronounced word, and a colon follows a lengthened sound. :COLON is a word.
_MARKS = re.compile(r"\*|:(?!COLON$)")
_RESPELLED = {"%PERCENT": "PERCENT", ".POINT": "POINT", "--DASH": "-DASH"}
# Slips in the test sets' transcripts, which Kaldi's scoring mends.
_MISSPELT = {
    "-HOLDER": "HOLDER",
    "COMPAIGN": "CAMPAIGN",
    "APPROACHES-": "APPROACHES",
    "RESEACHERS": "RESEARCHERS",
}
_SPOKEN_PUNCTUATION = re.compile(r"[^\w<\[]+([A-Z]+(-[A-Z]+)*)")  # Such as ,COMMA and "DOUBLE-QUOTE.
_NAMES: dict[str, list[tuple[str, ...]]] = {
    "PAREN": [("P", "ER", "EH", "N")],
    "ELLIPSIS": [("IH", "L", "IH", "P", "S", "IH", "S")],
}
_DATA_MARK = re.compile(rb"^\\data\\\s*$", re.MULTILINE)
_UNIGRAMS = re.compile(rb"^\\1-grams:(.*?)^\\", re.MULTILINE | re.DOTALL)


def normalise_transcript(text: str) -> list[str]:
    """The words of a detailed (.dot) transcript, by the rules of Kaldi's WSJ recipe."""
    words = []
    for marked in text.upper().replace("\\", "").split():
        if not (word := _MARKS.sub("", marked)) or _UNSPOKEN.fullmatch(word):
            continue
        spoken = retracted[1] if (retracted := _RETRACTED.fullmatch(word)) else _RESPELLED.get(word, word)
        words.append(NOISE if _NOISE.search(word) else spoken)
    return words


class Transcripts:
    """Reads a session's .dot file, or failing that its .lsn file, when one of its utterances is asked for."""

    def __init__(self, discs: Discs) -> None:
        self._discs = discs
        self._sessions: dict[str, dict[str, str]] = {}

    def words(self, key: str) -> list[str]:
        """An utterance's normalised words, or UtteranceError if no file has them."""
        session = f"{key[:6]}00"
        if session not in self._sessions:
            paths = self._discs.find_all(f"{session}.lsn") + self._discs.find_all(f"{session}.dot")
            lines = (_LINE.fullmatch(line) for path in paths for _, line in read_lines(path))
            self._sessions[session] = {line[2].lower(): line[1] for line in lines if line}
        if key not in self._sessions[session]:
            raise UtteranceError(f"no {session}.dot or {session}.lsn holds its transcript")
        return normalise_transcript(self._sessions[session][key])


def read_genders(discs: Discs) -> dict[str, str]:
    """Each speaker's gender, m or f, from the discs' spkrinfo files."""
    rows = (fields for path in discs.named("*spkrinfo.txt") for _, fields in read_fields(path))
    genders = {row[0].lower(): "".join(row[1:2]).lower() for row in rows if _SPEAKER.fullmatch(row[0])}
    return {speaker: gender for speaker, gender in genders.items() if gender in ("m", "f")}


def warn_of_genders(sets: Sets) -> None:
    """Name the speakers of whom the discs say nothing."""
    unknown = {
        s for data in sets.values() for s in data.by_speaker() if s not in data.facts.get("spk2gender", {})
    }
    if unknown:
        log.warning(
            "no spkrinfo.txt gives the gender of %d speaker(s), such as %s, so their sets get no spk2gender; "
            "put wsj0-train-spkrinfo.txt, from catalog.ldc.upenn.edu/docs/LDC93S6A, among the discs",
            len(unknown),
            min(unknown),
        )


def read_language_model(discs: Discs, name: str) -> bytes:
    """One of the discs' ARPA models, such as tcb20onp, unpacked and without the prose that precedes it."""
    candidates = (discs.find(f"{name}{suffix}") for suffix in (".z", ".gz", ""))
    if (path := next(filter(None, candidates), None)) is None:
        present = sorted({path.stem.lower() for path in discs.named("[bt]cb[0-9][0-9][co][nv]p*")})
        remedy = f"choose --lm from {', '.join(present)}" if present else "add the disc with doc/lng_modl"
        raise InputError(f"the language model {name}.z is not under {discs}; {remedy}")
    data = read_bytes(path)
    if data.startswith(lzw.MAGIC):
        unpacked = io.BytesIO()
        unpacked.writelines(lzw.uncompress(data, path))
        data = unpacked.getvalue()
    # The prose can explain the format, \data\ line and all.
    starts = [match.start() for match in _DATA_MARK.finditer(data)]
    require(starts and data.find(b"\\end\\", starts[-1]) > 0, f"{path} is not a whole ARPA model")
    return data[starts[-1] :]


def add_language(corpus: CorpusOutput, model: bytes, cmudict: list[Pronunciation]) -> None:
    """Write the model, and a lexicon of its words and those of the corpus's sets."""
    unigrams = _UNIGRAMS.search(model)
    rows = map(str.split, decode(unigrams[1] if unigrams else b"", "the language model").splitlines())
    words = {row[1].upper() for row in rows if len(row) > 1}
    words |= {word for data in corpus.sets.values() for u in data.utterances for word in u.words or []}
    corpus.add_lexicon(_FILLERS + _look_up(words - {"<S>", "</S>", *(f.word for f in _FILLERS)}, cmudict))
    write_bytes(corpus.folder / "lm.arpa", model)


def _look_up(words: Iterable[str], cmudict: list[Pronunciation]) -> list[Pronunciation]:
    sounds: dict[str, list[tuple[str, ...]]] = {}
    for entry in cmudict:
        sounds.setdefault(fold(entry.word), []).append(entry.phones)

    def pronounce(word: str) -> list[tuple[str, ...]]:
        # Releases of CMUdict differ on whether an abbreviation such as MR. keeps its point.
        if known := sounds.get(fold(word)) or sounds.get(fold(word).removesuffix(".")):
            return known
        # Only the old ones have spoken punctuation, which is said as its name.
        if not (named := _SPOKEN_PUNCTUATION.fullmatch(word)) or (word[0] == "'" and "QUOTE" not in word):
            return []
        parts = [pronounce(part) or _NAMES.get(part, []) for part in named[1].split("-")]
        return [sum(choice, ()) for choice in itertools.product(*parts)]

    lexicon = {word: pronounce(word) for word in sorted(words)}
    missing = [word for word, known in lexicon.items() if not known]
    require(len(missing) < len(lexicon), "the dictionary has none of the corpus's words; is it CMUdict?")
    if missing:
        log.warning("%d words are not in the dictionary, such as: %s", len(missing), " ".join(missing[:5]))
    return [Pronunciation(word, phones) for word, known in lexicon.items() for phones in known]


def without_noises(data: DataDir) -> DataDir:
    """A set to be scored: a recogniser is not expected to report noises."""
    spoken = [
        replace(u, words=[_MISSPELT.get(w, w) for w in u.words or [] if w != NOISE]) for u in data.utterances
    ]
    return DataDir(spoken, data.facts)
