"""The interface of a feature source. Nothing above the front end knows which source it has."""

import enum
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from spkadapt.core.arrays import F32, F64, I64, Array, Mask
from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.spectrum import Spectra, conform, power_spectra
from spkadapt.io.data.datadir import AudioReader, DataDir, Utterance

log = logging.getLogger("spkadapt")
_EDGE_FRAMES = 5


class Capability(enum.Enum):
    """What only some sources can give. A method or a command asks for it."""

    AUDIO = "the audio"
    WARP = "a warp of the frequency axis"
    SPECTRA = "power spectra"
    GRADIENT = "an encoder to tune"


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some of an utterance's frames, as a source is given them.

    `frames` numbers them within the utterance; they were cut from its audio after `origin` seconds. `spectra`
    are from before any noise processing, and `raw` has what else the source keeps of each frame.
    """

    utterance: Utterance
    frames: I64
    spectra: Spectra
    raw: F32
    origin: float
    options: FrameOptions

    def parallel(self, recording: str) -> Spectra:
        """The same frames of a recording that runs beside this one, such as its clean speech."""
        audio, options = AudioReader().read(self.utterance, recording).cut(self.origin, None), self.options
        spectra = power_spectra(conform(audio, options, True), options, self.utterance.key)
        rows = self.frames - round(self.origin / options.frame_seconds)
        if rows.max(initial=0) >= len(spectra.power):
            raise UtteranceError(f"it is longer than {recording}, which should run beside it")
        return spectra[rows]


@dataclass(frozen=True, eq=False)
class Source:
    """Gives utterances' static features. Of the `frames`, a source without audio uses only the shift."""

    title: ClassVar[str]  # What messages call its features.
    capabilities: ClassVar[frozenset[Capability]] = frozenset()
    is_costly: ClassVar[bool] = False  # Whether to avoid computing the same features twice.

    frames: FrameOptions = field(default_factory=FrameOptions)

    @property
    def dim(self) -> int:
        """Static features in a frame."""
        raise NotImplementedError

    @property
    def keeps_original(self) -> bool:
        """Whether the statics are followed by an unprocessed copy, from which their derivatives come."""
        return False

    @property
    def normalises(self) -> bool:
        """Whether it normalises the utterances that `statics` is given together, in place of CMVN."""
        return False

    @property
    def takes_cmvn(self) -> Mask:
        """Which of the statics, and of any originals after them, the front end's CMVN applies to."""
        return np.ones(2 * self.dim if self.keeps_original else self.dim, bool)

    @property
    def ignores_gain(self) -> bool:
        """Whether its features are the same at any level of the audio, even without CMVN."""
        return self.normalises

    def check(self, data: DataDir) -> None:
        """Refuse data that it cannot read. Of data with both audio and features, say which it takes."""
        raise NotImplementedError

    def read(self, utterance: Utterance, reader: AudioReader) -> Excerpt:
        """A whole utterance. Raises UtteranceError if it is unusable."""
        raise NotImplementedError

    def analyse(self, excerpt: Excerpt) -> Any:
        """The work that is the same at every warp. By default, that is the statics (frames x dim)."""
        return excerpt.raw

    def statics(self, analyses: Sequence[Any], warp: float = 1.0, weights: Array | None = None) -> list[F32]:
        """Each excerpt's statics (frames x dim). If it `normalises`, all their frames count by `weights`."""
        return list(analyses)

    def require(self, capability: Capability | None, asker: str) -> None:
        """Raise InputError, naming `asker`, if it lacks the capability."""
        if capability is not None and capability not in self.capabilities:
            raise InputError(f"{asker} needs {capability.value}, which {self.title} cannot give")

    def gain_direction(self) -> F64:
        """How the statics move when the audio is 1 dB louder; zeros if that is unknown."""
        return np.zeros(self.dim)

    def loudness(self, statics: F32) -> Array:
        """A number for each frame that is higher in speech. By default, how unlike the two ends it is."""
        scaled = (statics - statics.mean(axis=0)) / (statics.std(axis=0) + 1e-6)
        return -scaled @ (scaled[:_EDGE_FRAMES].mean(axis=0) + scaled[-_EDGE_FRAMES:].mean(axis=0))

    def missing_directions(self, edge: float, warp: float) -> Array:
        """How statics move (dim x bands) with each band beyond `edge` Hz. By default, none is allowed for."""
        return np.zeros((self.dim, 0))


@dataclass(frozen=True, eq=False)
class AudioSource(Source):
    """A source that computes its features. A subclass writes `dim` and `analyse`."""

    capabilities = frozenset({Capability.AUDIO})

    def check(self, data: DataDir) -> None:
        """Refuse data that has no wav.scp."""
        require(
            all(utterance.audio for utterance in data.utterances),
            f"the system computes {self.title} from audio, but the data has only feats.scp; "
            "add wav.scp, or use a system that was trained on these features",
        )
        if any(utterance.features for utterance in data.utterances):
            log.info("computing %s from wav.scp, not reading feats.scp", self.title)

    def read(self, utterance: Utterance, reader: AudioReader) -> Excerpt:
        """Read an utterance without its digital silence, as training takes it."""
        audio = reader.read(utterance)
        if not (utterance.clean_audio or utterance.noise_audio):  # They would no longer run beside it.
            audio = audio.without_digital_silence()
        return self.excerpt(utterance, conform(audio, self.frames, True))

    def excerpt(self, utterance: Utterance, samples: F32, origin: float = 0.0) -> Excerpt:
        """All frames of some samples at its rate, which start `origin` seconds into the utterance."""
        spectra = power_spectra(samples, self.frames, utterance.key)
        frames = round(origin / self.frames.frame_seconds) + np.arange(len(spectra.power))
        return Excerpt(utterance, frames, spectra, self.raw(samples, len(frames)), origin, self.frames)

    def raw(self, samples: F32, count: int) -> F32:
        """The samples from each of `count` frames to the next. Joined, any rows of them are audio again."""
        size = count * self.frames.shift_size
        return np.pad(samples[:size], (0, max(size - len(samples), 0))).reshape(count, -1)
