"""Kaldi's lang directory: symbol tables, HMM topology and the lexicon WFST, L."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import once
from spkadapt.graph.lexicon import (
    POSITIONS,
    RESERVED_WORDS,
    Pronunciation,
    disambiguate,
    is_phone,
    lexicon_fst,
    mark_positions,
)
from spkadapt.graph.lexicon_index import LexiconIndex
from spkadapt.io.files.directories import copy_files, new_directory
from spkadapt.io.files.streams import Location, write_bytes
from spkadapt.io.files.text import as_written, parse_number, read_lines, write_lines
from spkadapt.io.fst.transducer import Fst, read_fst, write_fst
from spkadapt.io.kaldi.symbols import Symbols, fold
from spkadapt.io.kaldi.wire import Writer, reading
from spkadapt.model.topology import Topology, format_topology, parse_topology
from spkadapt.text.languages import language_code
from spkadapt.text.other_numerals import inferred_language
from spkadapt.text.typed_text import Readings, as_entries, readings_of, with_whole_numbers

_POSITION = re.compile(r"_[BEIS]$")
NOISE_PHONES = ("SIL", "SPN", "NSN", "sil", "spn", "nsn")
LANGUAGE_FILE = "language.txt"
_UNKNOWN_WORDS = ("<unk>", "<spoken_noise>")


@dataclass(frozen=True)
class LangOptions(Options):
    """How a lexicon becomes a lang directory."""

    oov_word: str = option(
        "<UNK>", "Word that stands for unknown words; added, as silence, if the lexicon lacks it."
    )
    silence_phone: str = option("SIL", "The optional silence.")
    noise_phones: str = option("", "Other non-speech phones, joined by commas; SPN and NSN always are.")
    sil_prob: float = option(0.5, "Probability of silence between words; 0 for none.", low=0, high=0.99)
    position_dependent_phones: bool = option(True, "Tell phones apart by their place in the word.")
    strip_stress: bool = option(False, "Drop the stress digits 0, 1 and 2 from phones.")
    language: str = option("", "Language of numbers in texts, as in fr; by default the lexicon's words tell.")

    def __post_init__(self) -> None:
        super().__post_init__()
        word, phone = self.oov_word, self.silence_phone
        require(word.split() == [word] and word not in RESERVED_WORDS, f"--oov-word cannot be '{word}'")
        require(phone.split() == [phone] and is_phone(phone), f"--silence-phone cannot be '{phone}'")
        if self.language:
            checked_language(self.language, "--language")


def checked_language(name: str, where: str) -> str:
    """The code of a language that the user has named."""
    code = language_code(name)
    require(code, f"{where}: '{name}' is not a known language; give its ISO 639 code, such as fr")
    return code


def make_lang(
    lexicon: list[Pronunciation], directory: Path, options: LangOptions, words: Symbols | None = None
) -> "Lang":
    """Write a lang directory for a lexicon. `words` has ids to keep."""
    spellings = (entry.word for entry in lexicon if fold(entry.word) == fold(options.oov_word))
    oov = next(spellings, options.oov_word)
    if all(entry.word != oov for entry in lexicon):
        lexicon = sorted([*lexicon, Pronunciation(oov, (options.silence_phone,))])
    used = {phone for entry in lexicon for phone in entry.phones}
    noises = used & {*NOISE_PHONES, *options.noise_phones.split(",")} - {options.silence_phone}
    silent, spoken = [options.silence_phone, *sorted(noises)], sorted(used - noises - {options.silence_phone})
    require(spoken, "the lexicon has no speech phones")
    marks = list(POSITIONS) if options.position_dependent_phones else []
    silent_sets = [[phone, *(phone + mark for mark in marks)] for phone in silent]
    spoken_sets = [[phone + mark for mark in marks or [""]] for phone in spoken]
    names = [name for variants in silent_sets + spoken_sets for name in variants]
    require(
        len(set(names)) == len(names),
        "phones already end in _B, _E, _I or _S; use --position-dependent-phones=false",
    )
    placed = [mark_positions(entry) for entry in lexicon] if marks else lexicon
    # Optional silence competes with words that are silence, so it gets a mark of its own.
    distinct, highest = disambiguate(placed)
    disambiguators = [f"#{number}" for number in range(highest + 2)]
    phones = Symbols.numbered([*names, *disambiguators])
    vocabulary = [*sorted({entry.word for entry in lexicon}), "#0", "<s>", "</s>"]
    words = (words or Symbols.numbered([])).extended(vocabulary)
    with new_directory(directory, "lang") as new:
        write_phones(new, phones, silent_sets, spoken_sets, disambiguators)
        words.write(new / "words.txt")
        silence = options.silence_phone, options.sil_prob
        write_fst(new / "L.fst", lexicon_fst(placed, phones, words, *silence))
        write_fst(new / "L_disambig.fst", lexicon_fst(distinct, phones, words, *silence, disambiguators[-1]))
        write_lines(new / "lexicon.txt", (f"{entry.word} {' '.join(entry.phones)}" for entry in lexicon))
        write_lines(new / "oov.txt", [oov])
        write_lines(new / "oov.int", [str(words.ids[oov])])
        if options.language:
            write_lines(new / LANGUAGE_FILE, [language_code(options.language)])
    return Lang(directory)


def plain_name(phone: str) -> str:
    """A phone's name without the mark of its place in the word."""
    return _POSITION.sub("", phone)


def write_phones(
    directory: Path,
    phones: Symbols,
    silent: list[list[str]],
    spoken: list[list[str]],
    disambiguators: list[str],
    topology: Topology | None = None,
) -> None:
    """Write a lang's phones.txt, topo and phones/. `silent` and `spoken` hold each phone's variants."""
    silence, speech = ([name for variants in sets for name in variants] for sets in (silent, spoken))
    standard = Topology.standard(*([phones.ids[name] for name in names] for names in (speech, silence)))
    writer = Writer(binary=False)
    format_topology(writer, topology or standard)
    write_bytes(directory / "topo", bytes(writer.data))
    phones.write(directory / "phones.txt")
    directory /= "phones"
    directory.mkdir()
    lists = {
        "silence": silence,
        "context_indep": silence,
        "nonsilence": speech,
        "optional_silence": silence[:1],
        "disambig": disambiguators,
    }
    rows = {name: [[phone] for phone in listed] for name, listed in lists.items()} | {"sets": silent + spoken}
    for name, lines in rows.items():
        write_lines(directory / f"{name}.txt", (" ".join(line) for line in lines))
        write_lines(directory / f"{name}.int", (" ".join(str(phones.ids[p]) for p in line) for line in lines))
    for name, listed in lists.items():
        write_lines(directory / f"{name}.csl", [":".join(str(phones.ids[phone]) for phone in listed)])
    if len(silent[0]) > 1:
        places = {name: POSITIONS.get(name[-2:], "nonword") for name in silence + speech}
        write_lines(directory / "word_boundary.txt", (f"{name} {place}" for name, place in places.items()))
        numbered = (f"{phones.ids[name]} {place}" for name, place in places.items())
        write_lines(directory / "word_boundary.int", numbered)


class Lang:
    """A lang directory, ours or Kaldi's. Files are read when first needed."""

    compounds: Collection[str] = ()  # Entries of several words that stand for them wherever they are typed.

    def __init__(self, directory: Location) -> None:
        self.directory = Path(directory)
        is_lang = (self.directory / "phones.txt").is_file()
        require(is_lang, f"{directory} is not a lang directory; prepare-lang makes one")

    def __getstate__(self) -> dict[str, object]:
        """Without what it has read. A subclass may have other symbols than its files, so it keeps those."""
        if type(self) is Lang:
            return {"directory": self.directory.absolute()}
        return {name: value for name, value in vars(self).items() if name != "lexicon"}

    def integers(self, name: str) -> list[list[int]]:
        """The lines of one of its files of ids."""
        path = self.directory / name
        return [
            [parse_number(int, word, f"{path}, line {number}") for word in line.replace(":", " ").split()]
            for number, line in read_lines(path)
        ]

    @once
    def words(self) -> Symbols:
        """The table of words."""
        return Symbols.read(self.directory / "words.txt")

    @once
    def phones(self) -> Symbols:
        """The table of phones and disambiguation symbols."""
        return Symbols.read(self.directory / "phones.txt")

    @once
    def topology(self) -> Topology:
        """Each phone's HMM."""
        with reading(self.directory / "topo") as reader:
            return parse_topology(reader)

    @once
    def lexicon(self) -> LexiconIndex:
        """The transducer L, ready for look-up by word."""
        return LexiconIndex(read_fst(self.directory / "L.fst"))

    def read_marked_lexicon(self) -> Fst:
        """L with disambiguation symbols."""
        return read_fst(self.directory / "L_disambig.fst")

    @once
    def silence_phones(self) -> list[int]:
        """The ids of silence and noises."""
        return [phone for line in self.integers("phones/silence.csl") for phone in line]

    @once
    def optional_silence(self) -> int:
        """The id of the phone that may come between words."""
        listed = self.integers("phones/optional_silence.int")
        require(listed, f"{self.directory}: phones/optional_silence.int is empty")
        return listed[0][0]

    @once
    def disambiguators(self) -> list[int]:
        """The ids of #0, #1, ... in the table of phones."""
        return [phone for line in self.integers("phones/disambig.int") for phone in line]

    @once
    def phone_sets(self) -> list[list[int]]:
        """Phones that share a root of the tree: the variants of one phone."""
        if (self.directory / "phones/sets.int").exists():
            listed = self.integers("phones/sets.int")
            phones = sorted(phone for line in listed for phone in line)
            is_whole = all(listed) and phones == list(self.topology.hmm_of)
            require(is_whole, f"{self.directory}: phones/sets.int must list each phone of topo once")
            return listed
        sets: dict[str, list[int]] = {}
        for phone in self.topology.hmm_of:
            sets.setdefault(self.plain_phone(phone), []).append(phone)
        return list(sets.values())

    @once
    def position_sets(self) -> list[list[int]]:
        """Phones at the same place in a word."""
        groups = ([n for name, n in self.phones.ids.items() if name.endswith(mark)] for mark in POSITIONS)
        return [group for group in groups if group]

    @once
    def oov(self) -> int | None:
        """The id of the word that stands for unknown ones, if there is one."""
        if (self.directory / "oov.int").exists():
            return next((word for line in self.integers("oov.int") for word in line), None)
        return next(filter(None, map(self.words.find, _UNKNOWN_WORDS)), None)

    @once
    def language(self) -> str:
        """The code of its language: the stated one, or else that of its number words. It may be empty."""
        path = self.directory / LANGUAGE_FILE
        stated = " ".join(line for _, line in read_lines(path)) if path.exists() else ""
        return checked_language(stated, str(path)) if stated else inferred_language(self.find_word)

    def plain_phone(self, phone: int) -> str:
        """A phone's name, by id, without the mark of its place."""
        return plain_name(self.phones.spell([phone])[0])

    def find_word(self, word: str) -> int | None:
        """A word's id, in any letter case; None if the lexicon lacks it."""
        return None if word in ("<eps>", "#0") else self.words.find(word)

    def is_guessed(self, word: str) -> bool:
        """Whether a word's pronunciations come from grapheme-to-phoneme conversion."""
        return False

    def entries_of(self, tokens: list[str]) -> list[list[str]]:
        """Typed tokens, in groups of those that are read together."""
        groups: Iterable[list[str]] = ([token] for token in tokens)
        if self._has_compounds:  # Looking for them takes most of the time.
            groups = as_entries(tokens, self.find_word, self.compounds, self.language)
        return with_whole_numbers(groups, self.language)

    @once
    def _has_compounds(self) -> bool:
        return any("_" in word for word in self.words.ids)

    def readings(self, entries: list[list[str]]) -> list[Readings]:
        """The ways to say each of `entries_of`, likeliest first, in the lexicon's words and spelling."""
        tokens = ["_".join(group) if group[1:] else group[0] for group in entries]
        said = readings_of(tokens, self.find_word, self.language)
        distinct = {id(readings): readings for readings in said}  # A long text has few different tokens.
        spelt = {key: [list(map(self._spelt, words)) for words in one] for key, one in distinct.items()}
        return [spelt[id(readings)] for readings in said]

    def _spelt(self, word: str) -> str:
        return self.words.names[number] if (number := self.find_word(word)) else word

    def lexicon_words(self, typed: Iterable[str]) -> list[str]:
        """Typed text in the lexicon's words and spelling. Unknown words stay, without their punctuation."""
        tokens = list(typed)
        if all(as_written(token) in self.words.ids for token in tokens):
            return tokens
        return [word for readings in self.readings(self.entries_of(tokens)) for word in readings[0]]

    def word_ids(self, transcript: Iterable[str]) -> list[int]:
        """One id a word, in any letter case, or else the unknown word's. Typed text needs `lexicon_words`."""
        ids = []
        for word in transcript:
            if word.lower() not in ("<s>", "</s>"):
                number = self.find_word(word) or self.oov
                if number is None:
                    raise UtteranceError(f"'{word}' is not in the lexicon, which has no unknown word")
                ids.append(number)
        return ids

    def copy_to(self, directory: Path) -> None:
        """Copy the directory, without its grammar."""
        copy_files(self.directory, directory, "G.*", "tmp")
