"""The lines of pronunciation dictionaries in the styles of Kaldi, CMUdict, HTK and forced aligners."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from spkadapt.io.streams import Location
from spkadapt.io.text import normalise, read_fields

NUMBER = re.compile(r"(\d+[.,]\d*|\.\d+|\d+)([eE][-+]?\d+)?")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_OUTPUT_SYMBOL = re.compile(r"(\[\S*\]|\[[^\[\]]+\])(?= |$)")
_QUOTED = re.compile(r"""(["'])((?:\\.|(?!\1).)+)\1(?= |$)""")
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)")
_WITH_SILENCE = 4  # Numbers on a line: its probability, that of silence after it, and two corrections.


class Entry(NamedTuple):
    """A line of a dictionary, not yet checked."""

    number: int
    word: str
    phones: list[str]
    probability: float = 1.0


def read_entries(location: Location) -> list[Entry]:
    """Each line's word, phones and probability. The style is told from the whole file."""
    entries = []
    for number, fields in read_fields(location):
        if not fields[0].startswith(";;;") and fields != ["#"]:
            word, *rest = fields[: fields.index("#", 1)] if "#" in fields[1:] else fields
            entries.append(Entry(number, _VARIANT.sub("", word) if word[-1] == ")" else word, rest))
    endings = Counter(entry.phones[-1] for entry in entries if entry.phones[1:])
    paused = endings["sp"] > 0 and 2 * (endings["sp"] + endings["sil"]) >= len(entries)
    if paused or any(_is_htk(entry) for entry in entries):
        entries = [_from_htk(entry, paused) for entry in entries]
    numbered = any(entry.phones and NUMBER.match(entry.phones[0]) for entry in entries)
    return list(_with_probabilities(entries)) if numbered else entries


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
    return Entry(entry.number, _unescaped(word), phones)


def _unescaped(word: str) -> str:
    """HTK writes a byte outside ASCII as a backslash and three octal digits."""
    data = _ESCAPE.sub(lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], word.encode())
    try:
        plain = normalise(data.decode())
    except UnicodeDecodeError:
        return word
    return plain if plain.isprintable() and plain.split() == [plain] else word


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
        phones = entry.phones[_WITH_SILENCE if with_silence else 1 :]
        yield Entry(entry.number, entry.word, phones, float(lead[0].replace(",", ".")))


def _leading_numbers(fields: list[str]) -> list[str]:
    """The last field is a phone, whatever it looks like."""
    count = 0
    while count < len(fields) - 1 and NUMBER.fullmatch(fields[count]):
        count += 1
    return fields[:count]
