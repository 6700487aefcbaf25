"""The registry of feature sources, which is the one place that names them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from spkadapt.core.errors import require
from spkadapt.frontend.denoise import NoiseOptions
from spkadapt.frontend.options import FbankOptions, MfccOptions
from spkadapt.frontend.pheq import Target
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.source import Capability, Source
from spkadapt.frontend.sources.stored import StoredSource
from spkadapt.io.data.datadir import DataDir

AnySource = Source | MelSource | StoredSource  # A stored front end may hold any of these.
NAMES = "mfcc", "fbank", "stored"


def changed_source(
    old: Source,
    name: str | None,
    bands: Mapping[str, Any],
    noise: NoiseOptions,
    target: Target | None,
    data: DataDir,
) -> Source:
    """The source `name`, or else one like `old`, with its frames and with these changes to its mel bank."""
    if name == "stored" or not (name or isinstance(old, MelSource)):
        source = StoredSource.of(data, old.frames)
        for option in [*bands, *(["denoise"] if noise.denoise != "none" else [])]:
            source.require(Capability.SPECTRA, f"--{option.replace('_', '-')}")
        return source
    earlier = old.bands if isinstance(old, MelSource) else MelSource().bands
    kind = {"mfcc": MfccOptions, "fbank": FbankOptions}[name] if name else type(earlier)
    names = {field.name for field in fields(kind)}
    for option in bands:
        require(option in names, f"--{option.replace('_', '-')} is only for --features=mfcc")
    kept = {option: value for option, value in vars(earlier).items() if option in names}
    return MelSource(old.frames, kind(**kept | dict(bands)), noise, target)
