"""Praat's TextGrids as transcripts: their interval tiers, and which of those hold words."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from spkadapt.core.errors import InputError, require
from spkadapt.io.files.streams import Location

_TIER_SIZE = re.compile(
    r'"IntervalTier"\n(?:name ?= ?)?".*"\n(?:xmin ?= ?)?\S+\n(?:xmax ?= ?)?\S+\n'
    r"(?:intervals: size ?= ?)?(\d{1,9})"
)
_WORD_TIER = re.compile(r"(?:(.*) - )?(?:words?|wrd)|ort(?:-mau)?", re.IGNORECASE)
_TEXT_TIER = re.compile(
    r"(?<![a-z])(?:words?|orth(?:o[a-z]*)?|transcri[a-z]*|texte?s?|sentences?|utterances?|phrases?)(?![a-z])",
    re.IGNORECASE,
)
# Whole words, so that Antone, Kanye and Persephone are speakers.
_OTHER_TIER = re.compile(
    r"(?<![a-z])(?:phon(?:[eo][a-z]*|s)?|syll[a-z]*|segments?|tones?|notes?|comment[a-z]*|silences?"
    r"|gloss[a-z]*|translat[a-z]*|noises?|events?|scores?|ipa)(?![a-z])|^(?:mau|kan(?:-mau)?|phn)$",
    re.IGNORECASE,
)


class Interval(NamedTuple):
    """A label, with its times in seconds."""

    start: float
    end: float
    text: str


class Tier(NamedTuple):
    """An interval tier, with only its labelled intervals."""

    title: str
    intervals: list[Interval]

    @property
    def speaker(self) -> str:
        """The name in its title, as in `Ann` and `Ann - words`. It is empty in `words`."""
        if match := _WORD_TIER.fullmatch(self.title):
            return match[1] or ""
        return (
            _TEXT_TIER.sub("", self.title).strip(" -_:@.()") if _TEXT_TIER.search(self.title) else self.title
        )


def read_tiers(lines: Sequence[tuple[int, str]], name: Location) -> list[Tier] | None:
    """The tiers that have labels, from a file's numbered lines; None if it is not a TextGrid."""
    if not lines or "ooTextFile" not in lines[0][1]:
        return None
    from praatio.utilities.errors import PraatioException
    from praatio.utilities.textgrid_io import parseTextgridStr

    # praatio finds the header by line number, and the rest by single spaces.
    tidy = [" ".join(line.split()) for _, line in lines]
    text = "\n".join([*tidy[:2], "", *tidy[2:], ""])
    damaged = f"{name} is a damaged or cut-off TextGrid; save it again from Praat as a text file"
    try:
        parsed = [tier for tier in parseTextgridStr(text, True)["tiers"] if tier["class"] == "IntervalTier"]
        tiers = [
            Tier(tier["name"].strip(), [Interval(float(a), float(b), x) for a, b, x in tier["entries"] if x])
            for tier in parsed
        ]
    except (PraatioException, ValueError, LookupError):
        raise InputError(damaged) from None
    sizes = [int(size) for size in _TIER_SIZE.findall(text)]
    require(len(sizes) == len(tiers), damaged)
    require(all(len(tier["entries"]) >= size for tier, size in zip(parsed, sizes)), damaged)
    require(all(abs(time) < 1e9 for tier in tiers for one in tier.intervals for time in one[:2]), damaged)
    require(tiers, f"{name} has no interval tier; put the words in one named 'words'")
    return [tier for tier in tiers if tier.intervals]


def spoken_tiers(tiers: list[Tier], name: Location, by_speaker: bool) -> list[Tier]:
    """The tiers that hold the words. Unless `by_speaker`, several must be titled as an aligner does."""
    named = [tier for tier in tiers if _WORD_TIER.fullmatch(tier.title)]
    allowed = [tier for tier in tiers if not _OTHER_TIER.search(tier.title)]
    chosen = named or [tier for tier in allowed if _TEXT_TIER.search(tier.title)] or allowed
    are_speakers = (by_speaker or named) and chosen and all(tier.speaker for tier in chosen)
    require(
        not tiers or len(chosen) == 1 or are_speakers,
        f"{name}: which of the tiers {', '.join(repr(tier.title) for tier in tiers)} holds the words "
        "is unclear; name that one, and no other, 'words'",
    )
    return chosen
