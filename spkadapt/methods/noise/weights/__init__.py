"""Noise-dependent mixture weights (thesis 4.2)."""

from spkadapt.methods.entry import Entry
from spkadapt.methods.noise.weights.frames import FrameWeights
from spkadapt.methods.noise.weights.noise_types import NoiseTypeTrainer, NoiseTypeWeights
from spkadapt.methods.noise.weights.speaker_noise import SpeakerNoiseWeights, TuckerTrainer
from spkadapt.methods.noise.weights.training import FrameWeightTrainer, NetworkTrainer

ENTRIES = (
    Entry("noise-weights", FrameWeights(), FrameWeightTrainer()),
    Entry("noise-network", FrameWeights(), NetworkTrainer()),
    Entry("noise-tucker", SpeakerNoiseWeights(), TuckerTrainer()),
    Entry("noise-type", NoiseTypeWeights(), NoiseTypeTrainer()),
)
