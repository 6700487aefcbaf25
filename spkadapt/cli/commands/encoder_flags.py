"""The flags that choose a neural encoder, for the commands that compute or train on its features."""

import os
from typing import Any

from spkadapt.cli.framework.flags import Function, flag, settings
from spkadapt.core.errors import require
from spkadapt.frontend.sources.encoder import EncoderOptions, EncoderSource
from spkadapt.io.store.container import load


def encoder_flags(function: Function) -> Function:
    """The flags that `chosen_encoder` takes."""
    tuning = flag(
        "tuning=FILE|SYSTEM", None, "Tune the encoder as a file of train-encoder, or a system, does."
    )
    return settings("pretrained", EncoderOptions, only_given=True)(tuning(function))


def chosen_encoder(pretrained: dict[str, Any], tuning: str | None) -> EncoderSource | None:
    """None if no flag was given."""
    if tuning is None:
        options = EncoderOptions(**pretrained)
        return EncoderSource(encoder=options.encoder, blocks=list(options.blocks)) if pretrained else None
    require(not pretrained, "--tuning says which encoder and blocks it is for; drop --encoder and --blocks")
    from spkadapt.system.directory.packed import find_packed

    packed = find_packed(tuning)
    if packed or os.path.isdir(tuning):
        from spkadapt.frontend.pipeline import FrontEnd

        front_end = load(os.path.join(packed.folder if packed else tuning, "front-end"), FrontEnd)
        return EncoderSource.of(front_end.source, f"--tuning={tuning}")
    return load(tuning, EncoderSource)
