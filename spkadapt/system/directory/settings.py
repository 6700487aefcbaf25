"""A system's settings, which `system.json` holds."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from spkadapt.adapt.chain import Step
from spkadapt.adapt.method import Method
from spkadapt.core.errors import InputError, require
from spkadapt.core.options import Options, option
from spkadapt.core.overrides import with_settings
from spkadapt.io.files.streams import read_bytes
from spkadapt.io.files.text import decode, parse_number, write_lines
from spkadapt.io.store.container import decode_json, stored, to_json
from spkadapt.methods import registry
from spkadapt.search.decoder import SearchOptions

SELF_ADAPTATION = ("none", "unsupervised", "incremental")
RECIPE_SEARCH = SearchOptions(acoustic_scale=0.0625, beam=13.0, max_active=3000, lattice_beam=4.0)


@stored("enrol-options")
@dataclass(frozen=True)
class EnrolOptions(Options):
    """How audio becomes features, and evidence for the methods."""

    rounds: int = option(1, "Times that transcribed speech is aligned, each time with the latest fit.", low=1)
    unsupervised_rounds: int = option(1, "Times that untranscribed speech is decoded.", low=1)
    passes: int = option(2, "Passes over the methods in each round.", low=1)
    drop_words: float = option(
        0.0, "Share of decoded words to leave out, the least confident first.", low=0, high=1
    )
    lattice_posteriors: bool = option(True, "Use lattice posteriors; otherwise trust the best path.")
    correct_mean: bool = option(True, "Allow for the error of CMVN on a few seconds.")
    condition_audio: bool = option(
        True,
        "Trim silence, cut at pauses, allow for a narrow band, normalise on speech; or do as Kaldi does.",
    )
    check_text: bool = option(
        True, "Allow for a transcript that does not fit the speech; otherwise force it to."
    )
    guess_words: bool = option(True, "Guess the pronunciations of a transcript's unknown words, by G2P.")
    learn_pronunciations: bool = option(
        True, "Learn how the speaker says new words, and any that they change."
    )
    map_seconds: float = option(
        20.0, "From this much transcribed speech, the default methods end with MAP.", low=0
    )
    refine: bool = option(
        False, "Fit a profile's feature transform further to each utterance that is decoded."
    )

    @property
    def needs_lattices(self) -> bool:
        """Whether unsupervised adaptation needs more than the best path."""
        return self.lattice_posteriors or self.drop_words > 0


@stored("thresholds")
@dataclass(frozen=True)
class Thresholds(Options):
    """All that depends on how far apart a model's log-likelihoods lie. The defaults suit cepstra."""

    alignment_scale: float = option(
        0.1, "Scale of the acoustic log-likelihoods in forced alignment.", low=1e-6, high=1e3
    )
    tolerance: float = option(
        5.0, "Log-likelihood a frame by which speech may misfit one of --phrases.", low=0, high=1000
    )
    phrase_weight: float = option(
        1.0, "Times the acoustic scale under --phrases, which have no n-grams to balance.", low=0.01, high=100
    )
    brief_weight: float = option(
        0.35, "Weight of the evidence against the shortest of --phrases; the long have 1.", low=0, high=1
    )
    min_confidence: float = option(
        0.5, "The least confidence in each word of one of --phrases.", low=0, high=1
    )
    text_tolerance: float = option(
        7.0,
        "The tolerance for a text that is aligned, before speech is taken to be outside it.",
        low=0,
        high=1000,
    )
    suspect_misfit: float = option(0.24, "Misfit from which a transcript is compared with decoding.", low=0)
    misfit_margin: float = option(0.15, "By which a wrong transcript misfits more than decoded words.", low=0)
    decoded_misfit: float = option(0.26, "The most misfit of decoded words that excuses a transcript.", low=0)
    speech_fit: float = option(
        6.5, "Log-likelihood a frame by which the model beats one Gaussian on speech at its true rate."
    )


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


def plan_of(plan: registry.Plan) -> list[Choice]:
    """One of the registry's plans, as a system stores it."""
    return [Choice(float(seconds), method) for seconds, method in plan.items()]


def plan_fault(plan: list[Choice], compensation: Step | None) -> str:
    """Why a system that carries this noise method could not follow the plan; empty if it could."""
    faults = (registry.stacking_fault(registry.entries_of(choice.method), compensation) for choice in plan)
    return next(filter(None, faults), "")


def first_plan(plans: Iterable[registry.Plan], compensation: Step | None) -> list[Choice]:
    """The first of these plans that stacks with a system's noise method."""
    return next((plan for plan in map(plan_of, plans) if not plan_fault(plan, compensation)), [])


def parse_assignments(texts: Iterable[str]) -> dict[str, dict[str, Any]]:
    """`NAME.OPTION=VALUE` items, by name and option."""
    assignments: dict[str, dict[str, Any]] = {}
    for text in texts:
        target, equals, value = text.partition("=")
        name, dot, key = target.partition(".")
        require(equals and dot, f"expected NAME.OPTION=VALUE, as in nmf.rank=4, not '{text}'")
        assignments.setdefault(name, {})[key] = value
    return assignments


@stored("system", version=2)
@dataclass(frozen=True)
class Settings:
    """How a system searches and enrols.

    With an empty `plan`, a system that carries a noise method chooses its own. `methods` changes methods'
    defaults, and `self_adaptation` is what `transcribe` does without profiles. With `decode_mbr`, it uses
    minimum Bayes risk decoding.
    """

    search: SearchOptions = RECIPE_SEARCH
    enrolment: EnrolOptions = field(default_factory=EnrolOptions)
    plan: list[Choice] = field(default_factory=lambda: plan_of(registry.PLANS_WITHOUT_BASES[0]))
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    self_adaptation: str = "none"
    decode_mbr: bool = False
    thresholds: Thresholds = field(default_factory=Thresholds)

    def __post_init__(self) -> None:
        require(
            self.self_adaptation in SELF_ADAPTATION,
            f"self_adaptation must be one of {', '.join(SELF_ADAPTATION)}",
        )
        for chain in [*self.methods, *(choice.method for choice in self.plan)]:
            for entry in registry.entries_of(chain):
                self.method(entry.name)

    def method(self, name: str) -> Method:
        """A method with this system's changes to its defaults."""
        return with_settings(registry.find(name).method, self.methods.get(name, {}), name)

    def write(self, path: Path) -> None:
        """Write `system.json`."""
        write_lines(path, [json.dumps(to_json(self, []), indent=2)])

    @staticmethod
    def read(path: Path) -> "Settings":
        """Read `system.json`, of this release or an earlier one."""
        text = decode(read_bytes(path), path)
        try:
            return decode_json(text, Settings)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
