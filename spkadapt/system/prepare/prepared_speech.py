"""One speaker's segments, and their features as the model expects them."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from spkadapt.core.arrays import F32, Array, Mask
from spkadapt.core.tally import Tally
from spkadapt.frontend.bandwidth import upper_edge
from spkadapt.frontend.segments import Segment
from spkadapt.frontend.spectrum import Spectra
from spkadapt.frontend.speech import Speech
from spkadapt.io.data.datadir import AudioReader
from spkadapt.system.directory.system import System
from spkadapt.system.prepare import normalisation
from spkadapt.system.prepare.normalisation import SpeechMean

log = logging.getLogger("spkadapt")


class PreparedSpeech(Speech):
    """Segments by their keys, with Kaldi's CMVN."""

    def __init__(self, system: System, segments: Sequence[Segment], tally: Tally) -> None:
        super().__init__(system.acoustics.front_end, [], tally, is_cached=False)
        self.segments = {segment.key: segment for segment in segments}
        self.utterances = {key: segment.utterance for key, segment in self.segments.items()}
        self._speech = {key: segment.activity.speech_or_all() for key, segment in self.segments.items()}

    def _excerpt(self, key: str, reader: AudioReader) -> Segment:
        return self.segments[key]

    def parallel(self, key: str, recording: str) -> Spectra:
        return self.segments[key].parallel(recording)

    def _masks(self, statics: Mapping[str, F32]) -> list[Mask]:
        masks = (self._speech[key][: len(part)] for key, part in statics.items())
        return [mask if mask.any() else ~mask for mask in masks]  # A start may be all pause.

    def speech_mean(self, statics: Mapping[str, F32]) -> SpeechMean:
        """What a profile keeps, from these segments' statics or the starts of them."""
        return normalisation.speech_mean(list(statics.values()), self._masks(statics))

    def narrow_bands(self) -> dict[str, float]:
        """The `edges` by utterance, not by segment."""
        return {self.segments[key].utterance.key: edge for key, edge in self.edges.items()}


class ConditionedSpeech(PreparedSpeech):
    """Normalised on the speech and the pauses apart, and with any narrow band detected."""

    def __init__(
        self, system: System, segments: Sequence[Segment], tally: Tally, prior: SpeechMean | None
    ) -> None:
        super().__init__(system, segments, tally)
        self._reference, self._prior = system.reference, prior
        edges = ((p.key, upper_edge(p.spectra, p.options, p.rate)) for p in segments)
        missing = self.front_end.source.missing_directions
        self.edges = {key: edge for key, edge in edges if edge and missing(edge, 1.0).size}

    def _weights(self, keys: list[str]) -> Array | None:
        if not self.front_end.source.normalises:
            return None
        return self._frame_weights([self._speech[key] for key in keys])

    def _frame_weights(self, masks: list[Mask]) -> Array:
        return np.concatenate([normalisation.pause_weights(m, self._reference.pause_share) for m in masks])

    def normalised(self, statics: Mapping[str, F32]) -> list[F32]:
        """These segments' statics, or the starts of them, as the model expects them."""
        if not (self.front_end.subtracts_mean and statics):
            return super().normalised(statics)
        parts, masks = list(statics.values()), self._masks(statics)
        if self.front_end.context.cmvn == "speaker":
            return self._centred(parts, masks, self._prior)
        return [self._centred([part], [mask], None)[0] for part, mask in zip(parts, masks)]

    def _centred(self, parts: list[F32], masks: list[Mask], prior: SpeechMean | None) -> list[F32]:
        scale = np.ones(parts[0].shape[1])
        if self.front_end.context.norm_vars:
            covariance = np.cov(np.concatenate(parts).T, aweights=self._frame_weights(masks), ddof=0)
            scale = np.sqrt(covariance.diagonal() + 1e-6)
        centred = normalisation.normalised(parts, masks, self._reference, scale, prior)
        return self.front_end.with_exempt(centred, parts)


def warn_of_narrow_band(edges: Mapping[str, float]) -> None:
    """One warning for all of a speaker's utterances, whose `edges` are in Hz."""
    if edges:
        names = " ".join(list(edges)[:3]) + (f" and {len(edges) - 3} more" if len(edges) > 3 else "")
        log.warning(
            "%s: a narrow band, with nothing above %.1f kHz; that is allowed for, but expect more errors",
            names,
            max(edges.values()) / 1000,
        )
