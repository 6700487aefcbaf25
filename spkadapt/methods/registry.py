"""The registry of adaptation methods. A chain of them is their names joined by `+`."""

from collections.abc import Mapping, Sequence

from spkadapt.adapt.chain import Step, objection
from spkadapt.adapt.method import Input
from spkadapt.core.errors import InputError, require
from spkadapt.frontend.sources.source import Capability, Source
from spkadapt.methods.entry import Entry
from spkadapt.methods.noise import vts, weights
from spkadapt.methods.speaker import (
    basis_fmllr,
    eigenvoice,
    encoder_subspace,
    fmllr,
    full_variance,
    kernel_eigenvoice,
    map,
    mllr,
    mllr_sat,
    nmf,
    phone_shift,
    sat,
    vtln,
    weight_subspace,
)
from spkadapt.methods.speaker.basis_fmllr import kaldi

kaldi_basis = kaldi  # Behind Kaldi's commands for basis fMLLR, whose files and operands are their own.
_MODULES = (
    vtln,
    encoder_subspace,
    sat,
    mllr_sat,
    fmllr,
    basis_fmllr,
    mllr,
    full_variance,
    phone_shift,
    map,
    nmf,
    weight_subspace,
    eigenvoice,
    kernel_eigenvoice,
    vts,
    weights,
)
ENTRIES: dict[str, Entry] = {entry.name: entry for module in _MODULES for entry in module.ENTRIES}

# A plan says which chain `enrol` uses from each number of seconds of speech on. Of several plans, a system
# takes the first that stacks with its noise method.
Plan = Mapping[float, str]
PLANS_WITHOUT_BASES: tuple[Plan, ...] = {0: "fmllr"}, {0: "vtln+mllr-diag+map"}
# Under half a second cannot place a speaker in the adaptively trained model; six can pay for a transform.
_RECOMMENDED_PLANS: tuple[Plan, ...] = (
    {
        0: "eigenvoice+weight-subspace",
        0.5: "vtln+sat+eigenvoice+weight-subspace",
        6: "vtln+sat+basis-fmllr+eigenvoice+weight-subspace",
    },
    {0: "eigenvoice+weight-subspace", 0.5: "vtln+eigenvoice+weight-subspace"},
    {0: "eigenvoice+weight-subspace", 6: "basis-fmllr+eigenvoice+weight-subspace"},
)
WITH_MUCH_SPEECH = ENTRIES["map"]  # It follows a plan's chain once enough speech is transcribed.
# For Kaldi's systems, whose SAT model is kept as the basis of this method.
KALDI_SAT = "sat"
KALDI_PLAN: Plan = {1: "fmllr-diag", 8: "fmllr"}
KALDI_SAT_PLAN: Plan = {6: "sat+fmllr"}


def recommended_plans(bases: set[str], source: Source) -> list[Plan]:
    """The plans for a system with these bases, without methods that its features cannot support."""
    capabilities = source.capabilities
    # A SAT model from elsewhere was trained without a warp, and finding a warp computes features many times.
    if (KALDI_SAT in bases and "vtln" not in bases) or source.is_costly:
        capabilities = capabilities - {Capability.WARP}

    def possible(chain: str) -> str:
        return chain_name([e for e in entries_of(chain) if e.method.asks in {None, *capabilities}])

    return [{seconds: possible(chain) for seconds, chain in plan.items()} for plan in _RECOMMENDED_PLANS]


def with_nmf(chain: str) -> str:
    """The paper's form of a recommended chain, which a system with the recommended plan can run too."""
    return chain_name([ENTRIES["nmf"] if e.name == "weight-subspace" else e for e in entries_of(chain)])


def entries_of(chain: str) -> list[Entry]:
    """The methods of a chain, which must be able to stack. `si` has none."""
    entries = [find(name) for name in ([] if chain == "si" else chain.split("+"))]
    if reason := stacking_fault(entries, None):
        raise InputError(reason)
    return entries


def chain_name(entries: Sequence[Entry]) -> str:
    """The inverse of `entries_of`."""
    return "+".join(entry.name for entry in entries) or "si"


def speaker_entries() -> list[Entry]:
    """The methods that a chain may name. A system carries one of the others."""
    return [entry for entry in ENTRIES.values() if entry.method.needs is not Input.UTTERANCES]


def find(name: str) -> Entry:
    """A method of a chain."""
    if name not in ENTRIES:
        names = ", ".join(entry.name for entry in speaker_entries())
        raise InputError(f"there is no method '{name}'; join some of these with '+': {names}")
    require(
        ENTRIES[name].method.needs is not Input.UTTERANCES,
        f"{name} is fitted to each utterance, after any chain; {name}-train makes a system that carries it",
    )
    return ENTRIES[name]


def stacking_fault(entries: list[Entry], compensation: Step | None) -> str:
    """Why these methods, once they have their bases, could not precede a system's noise method; or empty."""
    steps = [Step(entry.name, entry.method) for entry in entries]
    return objection([*steps, compensation] if compensation else steps, with_bases=False)


def stored_classes() -> tuple[type, ...]:
    """The classes that a file may hold where it has a method, a basis, parameters or a trainer's records."""
    classes: list[type | None] = []
    for entry in ENTRIES.values():
        classes += type(entry.method), entry.method.basis_type, entry.method.parameter_type
        classes += (type(entry.trainer), *entry.trainer.exchanges) if entry.trainer else ()
    return tuple(dict.fromkeys(filter(None, classes)))
