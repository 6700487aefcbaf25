"""Every kind of compensation that a system can carry. Importing this module lets their files be read."""

from spkadapt.compensate.frame_weights import FrameWeights
from spkadapt.compensate.noise_types import NoiseTypeWeights
from spkadapt.compensate.speaker_noise import SpeakerNoiseWeights
from spkadapt.compensate.vts import Vts

KINDS: dict[type, str] = {
    Vts: "VTS or PMC",
    FrameWeights: "per-frame weights",
    SpeakerNoiseWeights: "speaker-and-noise weights",
    NoiseTypeWeights: "noise-type weights",
}
