"""Commands that copy and cut audio."""

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.recordings import Clip, copy_audio, read_clips
from spkadapt.core.errors import UtteranceError
from spkadapt.io.audio.recording import WAVE, Audio
from spkadapt.io.data.datadir import MAX_OVERSHOOT

STAGE = "data"


@command("wav-copy WAV-RSPECIFIER WAV-WSPECIFIER", "scp:data/wav.scp ark:wav.ark")
def wav_copy(job: Job, source: str, target: str) -> None:
    """Copy audio of any format as 16-bit WAV.

    Two file names in place of the specifiers copy a single recording.
    """
    copy_audio(job, source, target, lambda audio: audio)


@command(
    "extract-segments WAV-RSPECIFIER SEGMENTS WAV-WSPECIFIER",
    "scp:data/wav.scp data/segments ark:utterances.ark",
)
@flag("min-segment-length", 0.1, "Skip segments shorter than this, in seconds.", low=0)
@flag("max-overshoot", MAX_OVERSHOOT, "Seconds that a segment may run past its recording.", low=0)
def extract_segments(
    job: Job, source: str, segments: str, target: str, min_segment_length: float, max_overshoot: float
) -> None:
    """Cut recordings into utterances.

    A line of SEGMENTS is `utterance recording start end [channel]`, in seconds; an end of -1 is the
    recording's end.
    """

    def cut(_key: str, clip: Clip) -> Audio:
        audio = clip.audio(max_overshoot)
        if len(audio.samples) < round(min_segment_length * audio.rate):
            raise UtteranceError(f"it lasts {audio.seconds:.3f} s, less than --min-segment-length")
        return audio

    job.write(target, WAVE, job.run(cut, read_clips(job, source, segments)))
