"""Feature extraction for one speaker's utterances, on demand and at any VTLN warp."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import InputError, SpkadaptError, UtteranceError
from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.source import Capability, Excerpt, Source
from spkadapt.frontend.spectrum import Spectra
from spkadapt.io.data.datadir import AudioReader, Utterance
from spkadapt.io.files.streams import is_command, split_offset
from spkadapt.io.store.container import fingerprint, load, save

CACHE = "SPKADAPT_FEATURE_CACHE"
_CACHE_VERSION = 2  # Of how statics are computed.
_MOST_KEPT_FRAMES = 400_000  # Spectra take 1 kB a frame.


class Speech:
    """Computes features on demand. Utterances whose audio is unusable are named and left out.

    If the environment names a cache directory, static features are kept there, under a digest of
    the settings and of the audio files' names, sizes and times.
    """

    def __init__(
        self, front_end: FrontEnd, utterances: list[Utterance], tally: Tally, is_cached: bool = True
    ) -> None:
        self.front_end = front_end
        self.utterances = {utterance.key: utterance for utterance in utterances}
        self.edges: dict[str, float] = {}  # In Hz, of the utterances that are known to have a narrow band.
        self.threads = 1  # For a source that is costly.
        self._tally = tally
        self._is_cached = is_cached and Capability.AUDIO in front_end.source.capabilities
        self._analyses: dict[str, Any] = {}
        self._room = _MOST_KEPT_FRAMES
        self._statics: dict[tuple[float, Source | None], dict[str, F32]] = {}

    def analysis(self, key: str, reader: AudioReader | None = None) -> Any:
        """What the source makes of one utterance before any warp, such as its processed spectra."""
        if key in self._analyses:
            return self._analyses[key]
        return self.front_end.source.analyse(self._excerpt(key, reader or AudioReader()))

    def analyses(self, spans: Mapping[str, slice]) -> list[tuple[Any, slice]]:
        """The analysis of each of these utterances, with its span."""
        reader = AudioReader()
        return [(self.analysis(key, reader), span) for key, span in spans.items()]

    def _excerpt(self, key: str, reader: AudioReader) -> Excerpt:
        return self.front_end.source.read(self.utterances[key], reader)

    def parallel(self, key: str, recording: str) -> Spectra:
        """The spectra of a recording that runs beside the utterance, such as its clean speech."""
        mel = MelSource.of(self.front_end.source, "a parallel recording")
        return mel.spectra(AudioReader().read(self.utterances[key], recording), key)

    def _weights(self, keys: list[str]) -> Array | None:
        """What each frame of these utterances counts for in their power mean; None if all count alike."""
        return None

    def _analysed(self) -> Iterator[tuple[str, Any]]:
        reader = AudioReader()
        for key in list(self.utterances):
            try:
                yield key, self.analysis(key, reader)
            except UtteranceError as error:
                self._tally.skip(key, error)
                del self.utterances[key]

    def _compute(self, warp: float, source: Source) -> dict[str, F32]:
        if source.normalises and self.front_end.context.cmvn != "utterance":
            self._analyses |= dict(self._analysed())
            keys = list(self.utterances)
            parts = source.statics(list(map(self.analysis, keys)), warp, self._weights(keys)) if keys else []
            return dict(zip(keys, parts))

        def compute(item: tuple[str, Any]) -> tuple[str, Any, F32]:
            return *item, source.statics([item[1]], warp, self._weights([item[0]]))[0]

        statics, threads = {}, self.threads if source.is_costly else 1
        for key, analysis, part in map_ordered(compute, self._analysed(), threads):
            statics[key] = part
            if key not in self._analyses and (self.utterances[key].audio == "-" or self._room > 0):
                self._analyses[key] = analysis
                self._room -= len(part)
        return statics

    def _cache_file(self, warp: float) -> Path | None:
        front_end = self.front_end
        if not (self._is_cached and os.environ.get(CACHE)):
            return None
        sources: list[object] = [
            _CACHE_VERSION,
            front_end.statics_fingerprint,
            front_end.context.cmvn,
            round(warp, 4),
        ]
        for utterance in self.utterances.values():
            audio = utterance.audio  # A command's output depends on the files that it names.
            words = audio.split() if is_command(audio) else [split_offset(audio)[0]]
            files = [os.stat(word) for word in words if os.path.isfile(word)]
            if not files:
                return None
            sources += [replace(utterance, words=None), [[file.st_size, file.st_mtime_ns] for file in files]]
        return Path(os.environ[CACHE]) / fingerprint(sources)

    def statics(self, warp: float = 1.0, keep: bool = True, tuned: Source | None = None) -> dict[str, F32]:
        """Static features before CMVN. `keep=False` is for warps that are only being tried.

        `tuned` is the front end's source as it was fitted to the speaker.
        """
        source = tuned or self.front_end.source
        if (warp, tuned) in self._statics:
            return self._statics[warp, tuned]
        if not keep:
            return self._compute(warp, source)
        file, count = None if tuned else self._cache_file(warp), len(self.utterances)
        try:
            statics = load(file, dict) if file and file.exists() else None
        except InputError:
            statics = None
        if statics is None:
            statics = self._compute(warp, source)
            if file and len(statics) == count:
                with contextlib.suppress(OSError, SpkadaptError):  # A full cache only costs time.
                    file.parent.mkdir(parents=True, exist_ok=True)
                    save(file, statics)
        self._statics = {(warp, tuned): statics}
        return statics

    def normalised(self, statics: Mapping[str, F32]) -> list[F32]:
        """These utterances' statics (frames x dim) after CMVN over them."""
        return self.front_end.normalise(list(statics.values()))

    def features(self, warp: float = 1.0, keep: bool = True, tuned: Source | None = None) -> dict[str, F32]:
        """Each utterance's final features (frames x dim)."""
        statics = self.statics(warp, keep, tuned)
        normalised = self.normalised(statics)
        return {key: self.front_end.expand(one) for key, one in zip(statics, normalised)}

    def forget_analyses(self) -> None:
        """Free the analyses. Spectra take twenty times the memory of the statics."""
        self._analyses, self._room = {}, _MOST_KEPT_FRAMES
