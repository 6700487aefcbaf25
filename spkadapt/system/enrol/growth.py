"""A profile that grows: new speech joins its memory, and with enough of it the methods end with MAP."""

from dataclasses import replace

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Chain
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Part
from spkadapt.core.errors import InputError, require
from spkadapt.methods import registry
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.memory import joined
from spkadapt.system.enrol.profiles import Profile

_LITTLE_SECONDS = 1.0  # A plan may start to fit the front end within this much speech.


def settled(evidence: Evidence, adapted: Adapted) -> Evidence:
    """The frames that a speaker's front end gives, which then stay as they are."""
    if adapted.tuned or adapted.warp != 1:
        evidence = evidence.recomputed(adapted)
    return Evidence(evidence.features, evidence.states, evidence.silent_pdfs, shift=evidence.shift)


def with_known(
    system: System, chain: Chain, new: Evidence, known: Profile
) -> tuple[Evidence, Estimate | None]:
    """New frames with those that a profile remembers, and the estimate of the front end that they are under.

    The front end can learn only from audio, so the old and the new estimates of it are pooled. Remembered
    frames stay as the old one made them, and it soon changes little.
    """
    old, wanted = _front_end_method(known.check(system)), _front_end_method(chain)
    require(
        old == wanted or known.seconds <= _LITTLE_SECONDS,
        f"the profile was made by {known.method}, and its speech cannot be fitted "
        f"{f'by {wanted}' if wanted else f'without {old}'}; give the same --method, or enrol without --add",
    )
    adapted, front = chain.base, None
    if wanted:
        step = chain.steps[0]
        start = step.method.start(chain.base, step.basis)
        front = step.estimate(start, new)
        if old == wanted:
            frames = known.seconds / system.acoustics.front_end.frame_seconds
            front = replace(
                front, parameters=step.method.pooled(known.parameters[0], frames, front, step.basis)
            )
        adapted = step.method.apply(start, step.basis, front.parameters)
    new = settled(new, adapted)
    return joined(known.recalled(system), new) if old == wanted else new, front


def _front_end_method(chain: Chain) -> str:
    return next((step.name for step in chain.steps if Part.FRONT_END in step.method.changes), "")


def ends_with_map(profile: Profile) -> bool:
    """Whether `with_map` made it."""
    return bool(profile.parameters) and profile.parameters[-1] is None


def with_map(system: System, profile: Profile) -> Profile:
    """If MAP can follow its methods. Its parameters would be as large as the model, so they are not kept."""
    if registry.WITH_MUCH_SPEECH.name in profile.method.split("+"):
        return profile
    name = registry.chain_name([*registry.entries_of(profile.method), registry.WITH_MUCH_SPEECH])
    try:
        system.chain(name)
    except InputError:
        return profile
    return replace(profile, method=name, parameters=[*profile.parameters, None])
