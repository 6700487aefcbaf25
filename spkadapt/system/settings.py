"""A system's settings, which `system.json` holds."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from spkadapt.adapt.method import Method
from spkadapt.core.errors import InputError, require
from spkadapt.core.options import Options, option
from spkadapt.io.store import decode_json, stored, to_json
from spkadapt.io.streams import read_bytes
from spkadapt.io.text import decode, parse_number, write_lines
from spkadapt.methods.registry import METHODS, method_names, with_settings
from spkadapt.search.decoder import SearchOptions

SELF_ADAPTATION = ("none", "unsupervised", "incremental")
# Under half a second cannot place a speaker in the adaptively trained model; six can pay for a transform.
DEFAULT_PLAN = "eigenvoice+nmf,0.5:vtln+sat+eigenvoice+nmf,6:vtln+sat+basis-fmllr+eigenvoice+nmf"
RECIPE_SEARCH = SearchOptions(acoustic_scale=0.0625, beam=13.0, max_active=3000, lattice_beam=4.0)


@stored("enrol-options")
@dataclass(frozen=True)
class EnrolOptions(Options):
    """How speech becomes evidence for the methods."""

    rounds: int = option(1, "Times that transcribed speech is aligned, each time with the latest fit.", low=1)
    unsupervised_rounds: int = option(1, "Times that untranscribed speech is decoded.", low=1)
    passes: int = option(2, "Passes over the methods in each round.", low=1)
    drop_words: float = option(
        0.0, "Share of decoded words to leave out, the least confident first.", low=0, high=1
    )
    lattice_posteriors: bool = option(True, "Weigh all decoded paths; otherwise trust the best one.")
    correct_mean: bool = option(True, "Allow for the error of CMVN on a few seconds.")


@stored("method-choice")
@dataclass(frozen=True)
class Choice:
    """From this many seconds of speech, pauses not counted, `enrol` uses this chain of methods."""

    seconds: float
    method: str


def parse_plan(text: str) -> list[Choice]:
    """`CHAIN,SECONDS:CHAIN,...`, as in `eigenvoice,10:sat+fmllr`."""
    parts = (part.strip().rpartition(":") for part in text.split(","))
    plan = [Choice(parse_number(float, seconds or "0", "the plan"), method) for seconds, _, method in parts]
    return sorted(plan, key=lambda choice: choice.seconds)


def parse_assignments(texts: list[str] | tuple[str, ...]) -> dict[str, dict[str, Any]]:
    """`NAME.OPTION=VALUE` items, by name and option."""
    found: dict[str, dict[str, Any]] = {}
    for text in texts:
        target, equals, value = text.partition("=")
        name, dot, key = target.partition(".")
        require(equals and dot, f"expected NAME.OPTION=VALUE, as in nmf.rank=4, not '{text}'")
        found.setdefault(name, {})[key] = value
    return found


@stored("system")
@dataclass(frozen=True)
class Settings:
    """`methods` changes methods' defaults; `self_adaptation` is what `transcribe` does without profiles."""

    search: SearchOptions = RECIPE_SEARCH
    enrolment: EnrolOptions = field(default_factory=EnrolOptions)
    plan: list[Choice] = field(default_factory=lambda: [Choice(0.0, "fmllr")])
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    self_adaptation: str = "none"

    def __post_init__(self) -> None:
        require(
            self.self_adaptation in SELF_ADAPTATION,
            f"self_adaptation must be one of {', '.join(SELF_ADAPTATION)}",
        )
        for chain in [*self.methods, *(choice.method for choice in self.plan)]:
            for name in method_names(chain):
                self.method(name)

    def method(self, name: str) -> Method:
        return with_settings(METHODS[name], self.methods.get(name, {}), name)

    def chain_for(self, seconds: float) -> str:
        reached = [choice for choice in self.plan if choice.seconds <= seconds]
        return max(reached, key=lambda choice: choice.seconds).method if reached else "si"

    def write(self, path: Path) -> None:
        write_lines(path, [json.dumps(to_json(self, []), indent=2)])

    @staticmethod
    def read(path: Path) -> "Settings":
        text = decode(read_bytes(path), path)
        try:
            settings = decode_json(text)
            require(isinstance(settings, Settings), "these are not a system's settings")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return settings
