"""Speaker profiles: the adaptation parameters that `enrol` estimates and `transcribe` uses."""

import logging
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Chain, Step
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Part
from spkadapt.core.arrays import F32, check_finite
from spkadapt.core.errors import InputError, require
from spkadapt.io.data.datadir import find_speaker
from spkadapt.io.files.folders import name_some
from spkadapt.io.files.streams import Location, is_output_file, open_input
from spkadapt.io.files.targets import explaining, unused_name, updating
from spkadapt.io.store.container import MAGIC, load, save, stored
from spkadapt.methods import registry
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.memory import Memory, drawn_from
from spkadapt.system.enrol.pronunciations import learnt_entries
from spkadapt.system.prepare.normalisation import SpeechMean
from spkadapt.system.recognise.language import with_pronunciations

log = logging.getLogger("spkadapt")
_FOREIGN = (
    "the profile was made by another system, or before its bases were learnt again; enrol the speaker again"
)


@stored("profile")
@dataclass(frozen=True, eq=False)
class Profile:
    """One speaker's adaptation parameters, as `enrol` gives them. They fit only the system that made them.

    Attributes:
        method: The adaptation methods, joined by `+`.
        system: A digest of the model and bases that the parameters belong to.
        seconds: How much speech they were estimated from, not counting pauses.
        parameters: Each method's parameters.
        speech_mean: The mean of the speech's static features, a prior for normalising short recordings.
        memory: A sample of the speech's features, to which `enrol` can add. A method whose parameters are
            None is estimated from it when the profile is used.
        pronunciations: By word and phones, how often the speaker said a word in a way that the lexicon lacks.

    Example:
        >>> profile = spkadapt.enrol("system", "data/test_enrol1", "nmf")["test0001"]
        >>> profile.method, profile.seconds < 5
        ('nmf', True)
    """

    method: str
    system: str
    seconds: float
    parameters: list[Any]
    speech_mean: F32 | None = None
    memory: Memory | None = None
    pronunciations: dict[str, dict[str, int]] = field(default_factory=dict)

    def prior(self, system: System) -> SpeechMean | None:
        """What the profile knows of the speaker's microphone and voice, if it records that."""
        if self.speech_mean is None:
            return None
        require(self.speech_mean.shape == system.reference.speech.shape, _FOREIGN)
        check_finite(self.speech_mean, "a profile's mean")
        return SpeechMean(self.speech_mean, self.seconds / system.acoustics.front_end.frame_seconds)

    def check(self, system: System) -> Chain:
        """The system's chain for these parameters. Raises InputError if they belong to another."""
        try:
            chain = system.chain(self.method)
        except InputError as error:
            raise InputError(f"{_FOREIGN} ({error})") from None
        require(chain.identity == self.system, _FOREIGN)
        return chain

    def refining_steps(self, system: System) -> list[Step]:
        """The methods that can be fitted again on top of the profile; none unless the system refines."""
        steps = self.check(system).steps if system.settings.enrolment.refine else []
        return [step for step in steps if step.method.changes == Part.FEATURES]

    def adapted(self, system: System) -> Adapted:
        """The speaker's model."""
        chain = self.check(system)
        if not (self.memory and self.parameters and self.parameters[-1] is None and chain.steps):
            return chain.apply(self.parameters)
        *steps, last = chain.steps
        adapted = replace(chain, steps=steps).apply(self.parameters[:-1])
        return last.method.apply(
            adapted, last.basis, last.estimate(adapted, self.recalled(system)).parameters
        )

    def recalled(self, system: System) -> Evidence:
        """Its memory, or else as many frames as it was estimated from, drawn from the speaker's model."""
        model, front_end = system.acoustics.model, system.acoustics.front_end
        silent = model.transitions.pdfs_of_phones(system.lang.silence_phones)
        if self.memory:
            return self.memory.evidence(model, silent)
        return drawn_from(self.adapted(system), max(round(self.seconds / front_end.frame_seconds), 0), silent)

    def speaking(self, system: System) -> System:
        """The system with the speaker's own pronunciations."""
        return with_pronunciations(system, learnt_entries(self.pronunciations, system.lang))


@stored("profiles")
@dataclass(frozen=True, eq=False)
class _Profiles:
    speakers: dict[str, Profile]


def read_profiles(location: Location) -> dict[str, Profile]:
    """Read speakers' profiles.

    Args:
        location: A file that `write_profiles` or the command `enrol` wrote.

    Returns:
        Each speaker's `Profile`, by name.

    Example:
        >>> spkadapt.write_profiles("speakers.profiles", spkadapt.enrol("system", "data/test_enrol1", "nmf"))
        >>> spkadapt.read_profiles("speakers.profiles")["test0001"].method
        'nmf'
    """
    return load(location, _Profiles, *registry.stored_classes()).speakers


def write_profiles(location: Location, profiles: Mapping[str, Profile]) -> None:
    """Write speakers' profiles to one file, which replaces any earlier one.

    Args:
        location: The file.
        profiles: Each speaker's `Profile`, by name.

    Example:
        >>> profiles = spkadapt.enrol("system", "data/test_enrol1", "nmf")
        >>> spkadapt.write_profiles("ann.profiles", {"ann": profiles["test0001"]})
        >>> list(spkadapt.read_profiles("ann.profiles"))
        ['ann']
    """
    save(location, _Profiles(dict(profiles)))


def existing_profiles(location: Location) -> dict[str, Profile]:
    """What an output file holds now. Raises InputError if writing it would destroy anything unreadable."""
    path = Path(location)
    if not (is_output_file(location) and path.is_file() and path.stat().st_size):
        return {}
    try:
        with open_input(path) as stream:
            ours = MAGIC.startswith(stream.read(len(MAGIC)))
        if ours:
            return read_profiles(path)
    except InputError as error:
        raise InputError(f"{error}; its speakers would be lost, so remove it or name another file") from None
    raise InputError(f"{location} exists and holds no profiles; name PROFILES last")


def update_profiles(
    location: Location, profiles: Mapping[str, Profile], system: System, keep_better: bool = True
) -> dict[str, Profile]:
    """Add profiles to a file, which keeps its other speakers. Returns those that were saved.

    With `keep_better`, a speaker keeps a profile that rests on more speech than the new one. A file with
    profiles of another system is first copied to a name that a warning gives.
    """
    if not is_output_file(location):
        write_profiles(location, profiles)
        return dict(profiles)
    path = Path(location)
    with updating(path):
        earlier = existing_profiles(location)
        kept = {speaker: profile for speaker, profile in earlier.items() if _belongs(profile, system)}
        foreign = [speaker for speaker in earlier if speaker not in kept]
        profiles = {find_speaker(speaker, kept) or speaker: profile for speaker, profile in profiles.items()}
        if foreign:
            copy = unused_name(path, "old")
            with explaining(copy):
                shutil.copy(path, copy)
            log.warning(
                "%s held profiles of another system, or of bases since learnt again: %s; "
                "that file is kept as %s",
                location,
                name_some(foreign),
                copy,
            )
        weaker = [name for name in profiles if name in kept and kept[name].seconds > profiles[name].seconds]
        saved = {name: profile for name, profile in profiles.items() if not (keep_better and name in weaker)}
        if saved or foreign:
            write_profiles(location, dict(sorted({**kept, **saved}.items())))
    for speaker in weaker:
        log.warning(
            "%s %s its profile of %s, from %.1f s of speech, %s the new one rests on only %.1f s; "
            "to keep both, name another speaker or file",
            location,
            "keeps" if keep_better else "has replaced",
            speaker,
            kept[speaker].seconds,
            "since" if keep_better else "though",
            profiles[speaker].seconds,
        )
    if others := len(kept.keys() - profiles.keys()):
        log.info("%s keeps its %d other speaker(s)", location, others)
    return saved


def _belongs(profile: Profile, system: System) -> bool:
    try:
        profile.check(system)
    except InputError:
        return False
    return True
