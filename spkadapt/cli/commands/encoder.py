"""Commands for a neural encoder: its features, and fetching its weights."""

from dataclasses import replace
from typing import Any

from spkadapt.cli.commands.encoder_flags import chosen_encoder, encoder_flags
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.recordings import SEGMENTS, Clip, read_clips
from spkadapt.core.arrays import F32
from spkadapt.frontend.sources.encoder import EncoderSource
from spkadapt.frontend.spectrum import conform, frame_count
from spkadapt.io.kaldi.codecs import MATRIX

STAGE = "features"


@command(
    "compute-encoder-feats WAV-RSPECIFIER FEATS-WSPECIFIER",
    """
    spkadapt compute-encoder-feats scp:data/wav.scp ark:feats.ark
    spkadapt compute-encoder-feats --tuning=english-neural scp:data/wav.scp ark:bottleneck.ark
    """,
)
@encoder_flags
@SEGMENTS
@flag("channel", -1, "Channel to use, from 0; -1 takes the first, and warns if there are more.", low=-1)
def compute_encoder_feats(
    job: Job, source: str, target: str, segments: str | None, channel: int, **choice: Any
) -> None:
    """Compute features from audio with Whisper's encoder, for the frames that compute-mfcc-feats gives.

    They are the outputs of --blocks, each layer-normalised: 1024 values a frame by default. With --tuning
    they are the few bottleneck features that a GMM needs. Audio at any rate is resampled to 16 kHz.
    """
    encoder = chosen_encoder(**choice) or EncoderSource()
    frames = replace(encoder.frames, channel=channel, allow_downsample=True, allow_upsample=True)
    _ = encoder.network

    def compute(key: str, clip: Clip) -> F32:
        samples = conform(clip.audio(), frames, key=key)
        return encoder.statics([encoder.raw(samples, frame_count(len(samples), frames)).ravel()])[0]

    job.write(target, MATRIX, job.run(compute, read_clips(job, source, segments)))


@command("fetch-encoder", "--tuning=english-neural", unit=None)
@encoder_flags
def fetch_encoder(job: Job, **choice: Any) -> None:
    """Put an encoder's weights in the cache now, instead of at their first use.

    They come from huggingface.co, or from the folder that SPKADAPT_ENCODER_FOLDER names.
    """
    encoder = chosen_encoder(**choice) or EncoderSource()
    _ = encoder.network
    job.remark = f"{encoder.blocks[-1]} blocks of {encoder.encoder} are in the cache"
