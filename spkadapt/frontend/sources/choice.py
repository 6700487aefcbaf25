"""The registry of feature sources, which is the one place that names them."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from spkadapt.core.errors import require
from spkadapt.frontend.denoise import NoiseOptions
from spkadapt.frontend.options import FbankOptions, MfccOptions
from spkadapt.frontend.pheq import Target
from spkadapt.frontend.sources.encoder import EncoderSource
from spkadapt.frontend.sources.joined import JoinedSource
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.pitch import PitchSource
from spkadapt.frontend.sources.source import AudioSource, Capability, Source
from spkadapt.frontend.sources.stored import StoredSource
from spkadapt.io.data.datadir import DataDir

# A stored front end may hold any of these.
AnySource = Source | MelSource | StoredSource | EncoderSource | PitchSource | JoinedSource
_PITCH = "+pitch"
NAMES = "mfcc", "fbank", "encoder", "stored", "mfcc+pitch", "fbank+pitch", "encoder+pitch"


def with_pitch(source: AudioSource) -> JoinedSource:
    """A source followed by Kaldi's three pitch features."""
    return JoinedSource.of(source, PitchSource(source.frames))


def changed_source(
    old: Source,
    name: str | None,
    bands: Mapping[str, Any],
    noise: NoiseOptions,
    target: Target | None,
    data: DataDir,
    encoder: EncoderSource | None = None,
) -> Source:
    """The source `name`, or else one like `old`, with its frames and with these changes to its mel bank.

    An `encoder` is the choice of one, for which `name` may be left out.
    """
    if isinstance(old, JoinedSource) or (name and name.endswith(_PITCH)):
        first = old.parts[0] if isinstance(old, JoinedSource) else old
        new = changed_source(first, name and name.removesuffix(_PITCH), bands, noise, target, data, encoder)
        if not isinstance(new, AudioSource) or (name and not name.endswith(_PITCH)):
            return new
        return JoinedSource.of(new, *old.parts[1:]) if isinstance(old, JoinedSource) else with_pitch(new)
    require(not encoder or name in (None, "encoder"), f"--features={name} has no use for an encoder")
    source: Source | None = None
    if encoder or name == "encoder" or (not name and isinstance(old, EncoderSource)):
        source = replace(
            encoder or (old if isinstance(old, EncoderSource) else EncoderSource()), frames=old.frames
        )
    elif name == "stored" or (not name and isinstance(old, StoredSource)):
        source = StoredSource.of(data, old.frames)
    if source:
        for option in [*bands, *(["denoise"] if noise.denoise != "none" else [])]:
            source.require(Capability.SPECTRA, f"--{option.replace('_', '-')}")
        if isinstance(source, EncoderSource) and not source.has_head:
            source.check(data)
            return source.reduced(data)
        return source
    earlier = old.bands if isinstance(old, MelSource) else MelSource().bands
    kind = {"mfcc": MfccOptions, "fbank": FbankOptions}[name] if name else type(earlier)
    names = {field.name for field in fields(kind)}
    for option in bands:
        require(option in names, f"--{option.replace('_', '-')} is only for --features=mfcc")
    kept = {option: value for option, value in vars(earlier).items() if option in names}
    return MelSource(old.frames, kind(**kept | dict(bands)), noise, target)
