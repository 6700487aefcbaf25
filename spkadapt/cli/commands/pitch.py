"""Commands for Kaldi's pitch tracker, and for the features that are made of its track."""

from collections.abc import Iterator
from typing import Any

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import Function, fixed, flag, settings, tuning
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.objects import usable
from spkadapt.cli.framework.recordings import SEGMENTS, Clip, read_clips
from spkadapt.core.arrays import F32
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.pitch import PitchOptions, track_pitch
from spkadapt.frontend.pitch_features import PitchFeatureOptions, pitch_features
from spkadapt.frontend.spectrum import conform
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.kaldi.tables import read_table

STAGE = "features"
_FRAMING = "sample_frequency", "frame_length", "frame_shift", "snip_edges"
_AUDIO = "allow_downsample", "allow_upsample", "channel"
_PROCESSING = settings("processing", PitchFeatureOptions)
_SRAND = flag("srand", 0, "Seed of the noise in the derivative.", low=0)


def _tracking_flags(function: Function) -> Function:
    function = fixed("simulate-first-pass-online", False, "the search always sees the whole utterance")(
        tuning(max_frames_latency=0)(SEGMENTS(function))
    )
    function = settings("tracking", PitchOptions)(function)
    return settings("frames", FrameOptions, only=_FRAMING + _AUDIO)(function)


def _compute(
    job: Job,
    source: str,
    frames: FrameOptions,
    tracking: PitchOptions,
    segments: str | None,
    processing: PitchFeatureOptions | None = None,
    srand: int = 0,
) -> Iterator[tuple[str, F32]]:
    def compute(key: str, clip: Clip) -> F32:
        track = track_pitch(conform(clip.audio(), frames, key=key), frames, tracking)
        return pitch_features(track, processing, srand) if processing else track

    return job.run(compute, read_clips(job, source, segments))


@command("compute-kaldi-pitch-feats WAV-RSPECIFIER FEATS-WSPECIFIER", "scp:data/wav.scp ark:pitch.ark")
@_tracking_flags
def compute_kaldi_pitch_feats(job: Job, source: str, target: str, **options: Any) -> None:
    """Track the pitch (F0) of audio.

    Each frame has two values: the normalised cross-correlation (NCCF), which is near 1 in voiced speech, and
    F0 in Hz. Unvoiced frames get an F0 between their neighbours'.
    """
    job.write(target, MATRIX, _compute(job, source, **options))


@command(
    "process-kaldi-pitch-feats FEATS-RSPECIFIER FEATS-WSPECIFIER",
    "spkadapt compute-kaldi-pitch-feats scp:data/wav.scp ark:- |\n"
    "  spkadapt process-kaldi-pitch-feats ark:- ark:pitch.ark",
)
@_PROCESSING
@_SRAND
def process_kaldi_pitch_feats(
    job: Job, source: str, target: str, processing: PitchFeatureOptions, srand: int
) -> None:
    """Turn pitch tracks into features: voicing, normalised log pitch and delta pitch.

    The noise in the last has Kaldi's deviation, but other values than Kaldi draws.
    """
    tracks = read_table(source, MATRIX)
    job.write(
        target, MATRIX, job.run(lambda _, track: pitch_features(usable(track), processing, srand), tracks)
    )


@command(
    "compute-and-process-kaldi-pitch-feats WAV-RSPECIFIER FEATS-WSPECIFIER", "scp:data/wav.scp ark:pitch.ark"
)
@_tracking_flags
@_PROCESSING
@_SRAND
def compute_and_process_kaldi_pitch_feats(job: Job, source: str, target: str, **options: Any) -> None:
    """Compute pitch features from audio in one step.

    It does compute-kaldi-pitch-feats and then process-kaldi-pitch-feats.
    """
    job.write(target, MATRIX, _compute(job, source, **options))
