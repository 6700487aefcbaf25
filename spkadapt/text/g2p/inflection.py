"""English possessives and plurals, whose ending is S, Z or IH Z by the stem's last phone."""

import re
from collections.abc import Collection

from spkadapt.text.g2p.model import Phones

# In ARPAbet, and in the IPA with any diacritics.
_SIBILANT = re.compile(r"[SZCJ]H|[SZ]|(?-i:[td]?\u0361?[sz\u0283\u0292][\u02b0-\u036f]*)", re.IGNORECASE)
_VOICELESS = re.compile(r"[PTKF]|TH|(?-i:[ptkcf\u03b8\u0288\u0294][\u02b0-\u036f]*)", re.IGNORECASE)
_ENDINGS = ("S Z IH0", "S Z IH", "s z ih0", "s z ih", "s z \u026a")
_PLURALS = (("(.{2,}[^aeiou])ies", "y"), ("(.{2,}[^s'])s", ""), ("(.{2,}(?:[sxzo]|[cs]h))es", ""))


def possessor(word: str) -> str:
    """The word without its 's; empty if it has none."""
    return word[:-2] if word.lower().endswith("'s") else ""


def singulars(word: str) -> list[str]:
    """The words of which this could be the plural."""
    matches = ((re.fullmatch(pattern, word, re.IGNORECASE), ending) for pattern, ending in _PLURALS)
    return [match[1] + ending for match, ending in matches if match]


def with_s(stem: Phones, inventory: Collection[str]) -> Phones:
    """The stem and its ending; empty if the phones of the `inventory` are neither ARPAbet's nor the IPA's."""
    for voiceless, voiced, vowel in map(str.split, _ENDINGS):
        if all(phone in inventory for phone in (voiceless, voiced, vowel)):
            if _SIBILANT.fullmatch(stem[-1]):
                return (*stem, vowel, voiced)
            return (*stem, voiceless if _VOICELESS.fullmatch(stem[-1]) else voiced)
    return ()
