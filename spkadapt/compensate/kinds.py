"""Every kind of compensation that a system can carry. Importing this module lets their files be read."""

from spkadapt.methods.noise.vts.compensation import Vts
from spkadapt.methods.noise.weights.frames import FrameWeights
from spkadapt.methods.noise.weights.noise_types import NoiseTypeWeights
from spkadapt.methods.noise.weights.speaker_noise import SpeakerNoiseWeights

KINDS: dict[type, str] = {
    Vts: "VTS or PMC",
    FrameWeights: "per-frame weights",
    SpeakerNoiseWeights: "speaker-and-noise weights",
    NoiseTypeWeights: "noise-type weights",
}
