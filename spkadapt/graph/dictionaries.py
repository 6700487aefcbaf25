"""Parsing pronunciation dictionaries in the styles of Kaldi, CMUdict, HTK and forced aligners."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from spkadapt.core.errors import require
from spkadapt.io.data.labels import Lines
from spkadapt.io.data.master_labels import unescaped
from spkadapt.io.files.streams import Location
from spkadapt.io.files.text import read_lines, split_words

log = logging.getLogger("spkadapt")
NUMBER = re.compile(r"(\d+[.,]\d*|\.\d+|\d+)([eE][-+]?\d+)?")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_OUTPUT_SYMBOL = re.compile(r"(\[\S*\]|\[[^\[\]]+\])(?= |$)")
_QUOTED = re.compile(r"""(["'])((?:\\.|(?!\1).)+)\1(?= |$)""")
_QUOTED_WORDS = re.compile(r'"(\w[^"\t]* [^"\t]*[\w.])"(\s.*)')
_COMMENT = re.compile(r"^;;;.*|^#$|\s#(\s.*)?$")
_SPREADSHEET_ROW = re.compile(r'[^\s,;]+[,;][^\s,;].*|"[^"]+"[\t,;]".+"')
_TITLES = re.compile(
    r"(words?|spelling|orthography|graphemes?)\s+(\w+\s+)?(pronunciations?|phone(me)?s|transcriptions?)", re.I
)
_MOST_LINES, _TITLE_LINES = 0.75, 3
_WITH_SILENCE = 4  # Numbers on a line: its probability, that of silence after it, and two corrections.


class Entry(NamedTuple):
    """A line of a dictionary, not yet checked."""

    number: int
    word: str
    phones: list[str]
    probability: float = 1.0
    pauses: tuple[float, ...] = ()  # Any three numbers that follow the probability.


def read_entries(location: Location) -> list[Entry]:
    """Each line's word, phones and probabilities. The style is told from the whole file."""
    lines = [(number, _without_comment(line)) for number, line in read_lines(location)]
    lines = [(number, line) for number, line in lines if line]
    titled = [place for place, (_, line) in enumerate(lines[:_TITLE_LINES], 1) if _TITLES.fullmatch(line)]
    lines = lines[max(titled, default=0) :]
    _refuse_other_columns(lines, location)
    require(
        len(lines) < 2 or not all(_SPREADSHEET_ROW.fullmatch(line) for _, line in lines),
        f"{location} has commas, semicolons or quotes around its cells; put a tab between word and phones",
    )
    entries = [
        Entry(number, _VARIANT.sub("", word) if word[-1] == ")" else word, rest)
        for number, (word, *rest) in _fields(lines, location)
    ]
    endings = Counter(entry.phones[-1] for entry in entries if entry.phones[1:])
    paused = endings["sp"] > 0 and 2 * (endings["sp"] + endings["sil"]) >= len(entries)
    if paused or any(_is_htk(entry) for entry in entries):
        entries = [_from_htk(entry, paused) for entry in entries]
    numbered = any(entry.phones and NUMBER.match(entry.phones[0]) for entry in entries)
    return list(_with_probabilities(entries)) if numbered else entries


def _without_comment(line: str) -> str:
    return _COMMENT.sub("", line).rstrip() if "#" in line or line[0] == ";" else line


def _refuse_other_columns(lines: Lines, location: Location) -> None:
    """A table's further columns would pass for phones, and so would its words if they came last."""
    rows = [[cell for cell in line.split("\t") if _is_text(cell)] for _, line in lines if "\t" in line]
    if len(rows) < max(_MOST_LINES * len(lines), 2):
        return
    further = sum(len(row) > 2 and any(" " in cell.strip() for cell in row[1:]) for row in rows)
    backwards = sum(
        len(row) == 2 and len(_leading_words(row[0].split())) > len(row[1].split()) == 1 for row in rows
    )
    remedy = "keep only the word and then its phones"
    require(further < _MOST_LINES * len(rows), f"{location} has further columns; {remedy}")
    require(backwards < _MOST_LINES * len(rows), f"{location} seems to have its phones first; {remedy}")


def _is_text(cell: str) -> bool:
    """Not empty, a probability or an output symbol."""
    return not all(NUMBER.fullmatch(field) or field.startswith("[") for field in cell.split())


def _fields(lines: Lines, location: Location) -> Iterator[tuple[int, list[str]]]:
    """Several words, in quotes or before a tab, become one field such as `new_york`.

    Spaces and tabs may also be mixed at random. So what could be a phone, as in `plan b`, is taken for a word
    only if the file keeps to columns. Two spaces, as in CMUdict, part columns only in such a file.
    """
    gap = "\t" if any("\t" in line for _, line in lines) else "  "
    split = {number: line.partition(gap) for number, line in lines if gap in line}
    heads = {number: _leading_words(head.split()) for number, (head, _, _) in split.items()}
    several = {number: words for number, words in heads.items() if words[1:]}
    is_tidy = not any(gap in rest.lstrip("0123456789.,\t ") for _, _, rest in split.values())
    in_columns = is_tidy and len(split) > max(_MOST_LINES * len(lines), 2 * len(several) - 1)
    phones = set[str]()
    for number, line in lines if several else ():
        phones.update(split[number][2].split() if number in split else line.split()[1:])
    unclear = []
    for number, line in lines:
        fields, words = split_words(line), several.get(number, [])
        if line[0] == '"' and (quoted := _QUOTED_WORDS.fullmatch(line)):
            fields = split_words("_".join(quoted[1].split()) + quoted[2])
        elif words and (in_columns or (gap == "\t" and not phones.issuperset(words[1:]))):
            fields[: len(words)] = split_words("_".join(words))
        elif words and gap == "\t":
            unclear.append(number)
        yield number, fields
    if unclear:
        log.warning(
            "%s, line %d: '%s' is read as a word and its first phones; join several words with '_'",
            location,
            unclear[0],
            " ".join(several[unclear[0]]),
        )


def _leading_words(fields: list[str]) -> list[str]:
    """Without the output symbol or probabilities that may follow them. The 66 of `route 66` is neither."""
    for place, field in enumerate(fields[1:], 1):
        if field.startswith("[") or (NUMBER.fullmatch(field) and not (field.isdecimal() and field != "1")):
            return fields[:place]
    return fields


def _is_htk(entry: Entry) -> bool:
    if output := _OUTPUT_SYMBOL.match(rest := " ".join(entry.phones)):
        return output[0] != rest or rest == "[]"  # Alone, [noise] is a phone.
    return entry.word.startswith(("\\'", '\\"')) or (entry.word.startswith("\"'") and entry.word[-1] == '"')


def _from_htk(entry: Entry, paused: bool) -> Entry:
    """`WORD [OUTPUT] phones sp`. The lang's optional silence stands in for the pause at the end."""
    line = " ".join([entry.word, *entry.phones])
    quoted = _QUOTED.match(line)
    word = quoted[2].replace(" ", "_") if quoted else entry.word
    rest = line[quoted.end() if quoted else len(entry.word) :].strip()
    if output := _OUTPUT_SYMBOL.match(rest):
        rest = rest[output.end() :]
    phones = rest.split()
    spoken = [phone for phone in phones[:-1] if not NUMBER.fullmatch(phone) or phone.isdigit()]
    if spoken and (phones[-1] == "sp" or (paused and phones[-1] == "sil")):
        phones.pop()
    return Entry(entry.number, unescaped(word), phones)


def _with_probabilities(entries: list[Entry]) -> Iterator[Entry]:
    """Phones may be numerals, so a whole number is a probability only if the other lines say so."""
    leads = [_leading_numbers(entry.phones) for entry in entries]
    always = all(leads) and any(not e.phones[0].isdigit() or not e.phones[1].isdigit() for e in entries)
    sometimes = any(not field.isdigit() for lead in leads for field in lead)
    numerals = sometimes and any(
        phone.isdigit() for entry, lead in zip(entries, leads) for phone in entry.phones[len(lead) :]
    )
    for entry, lead in zip(entries, leads):
        fractional = [not field.isdigit() for field in lead[:_WITH_SILENCE]]
        if not (always or any(fractional) or (lead and sometimes and not numerals)):
            yield entry
            continue
        with_silence = len(fractional) == _WITH_SILENCE and (
            any(fractional[1:]) or (sometimes and not numerals)
        )
        count = _WITH_SILENCE if with_silence else 1
        probability, *pauses = (float(field.replace(",", ".")) for field in lead[:count])
        yield Entry(entry.number, entry.word, entry.phones[count:], probability, tuple(pauses))


def _leading_numbers(fields: list[str]) -> list[str]:
    """The last field is a phone, whatever it looks like."""
    count = 0
    while count < len(fields) - 1 and NUMBER.fullmatch(fields[count]):
        count += 1
    return fields[:count]
