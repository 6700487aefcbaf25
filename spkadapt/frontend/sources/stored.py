"""A user's own features, read from a data directory's feats.scp."""

import logging
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.sources.source import Excerpt, Source
from spkadapt.frontend.spectrum import Spectra
from spkadapt.io.data.datadir import AudioReader, DataDir, Utterance
from spkadapt.io.files.streams import Location
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.kaldi.tables import read_entry
from spkadapt.io.store.container import stored

log = logging.getLogger("spkadapt")
_LARGEST = 1e9


@stored("stored-source")
@dataclass(frozen=True, eq=False)
class StoredSource(Source):
    """Matrices with so many `columns`. They are statics: CMVN and context are still to come."""

    title = "stored features"

    columns: int = 1

    def __post_init__(self) -> None:
        require(self.columns > 0, "stored features must have at least one column")

    @staticmethod
    def of(data: DataDir, frames: FrameOptions) -> "StoredSource":
        """A source for features like the first readable ones of `data`."""
        require(any(u.features for u in data.utterances), "--features=stored needs a feats.scp in the data")
        causes = []
        for utterance in data.utterances:
            try:
                return StoredSource(frames, read_features(utterance.features).shape[1])
            except UtteranceError as error:
                causes.append(f"{utterance.key}: {error}")
        raise InputError(f"no entry of feats.scp is usable; {causes[0]}")

    @property
    def dim(self) -> int:
        return self.columns

    def check(self, data: DataDir) -> None:
        """Refuse data that has no feats.scp."""
        require(
            any(utterance.features for utterance in data.utterances),
            "the system was trained on stored features, so it cannot take audio; give a data directory "
            f"whose feats.scp has the same {self.dim} features a frame",
        )
        if any(utterance.audio for utterance in data.utterances):
            log.info("reading stored features from feats.scp, not the audio of wav.scp")

    def read(self, utterance: Utterance, reader: AudioReader) -> Excerpt:
        matrix = read_features(utterance.features)
        count, columns = matrix.shape
        if columns != self.dim:
            raise UtteranceError(f"it has {columns} features a frame, but the system takes {self.dim}")
        no_spectra = Spectra(matrix[:, :0], np.zeros(count, np.float32))
        return Excerpt(utterance, np.arange(count), no_spectra, matrix, 0.0, self.frames)


def read_features(entry: str | None, script: Location = ".") -> F32:
    """The matrix of an entry of feats.scp. Raises UtteranceError if it is unusable."""
    if not entry:
        raise UtteranceError("it is not in feats.scp")
    try:
        matrix = read_entry(entry, MATRIX, script)
    except InputError as error:
        raise UtteranceError(str(error)) from None
    if not matrix.size:
        raise UtteranceError("its features have no frames")
    if not (np.abs(matrix) < _LARGEST).all():
        raise UtteranceError("its features hold values that are huge, infinite or not numbers")
    return np.asarray(matrix, np.float32)
