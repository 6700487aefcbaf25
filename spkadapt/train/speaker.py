"""A training speaker: features, transcripts, and what training has learnt about the speaker so far."""

import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.core.arrays import F32, I32, Mask, offsets_of
from spkadapt.core.blocks import Ragged, each_by_halves
from spkadapt.core.errors import UtteranceError
from spkadapt.core.parallel import in_blocks
from spkadapt.core.tally import Tally
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.source import Source
from spkadapt.frontend.speech import Speech
from spkadapt.graph.lang import Lang
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.data.datadir import Utterance
from spkadapt.io.fst.blocks import Graphs
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.io.store.container import stored
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree
from spkadapt.search.align import BLOCK_FRAMES, RECIPE_ALIGNMENT, Outcome, align_block


@stored("speaker-state")
@dataclass(eq=False)
class SpeakerState:
    """All that one pass of training leaves for the next.

    A frame that is not aligned has transition-id 0. `notes` is for a trainer's own record of the speaker,
    and `origin` is an earlier state to go back to.
    """

    alignment: I32 = field(default_factory=lambda: np.zeros(0, np.int32))
    warp: float = 1.0
    transform: F32 | None = None
    notes: Any = None
    skipped: dict[str, str] = field(default_factory=dict)
    origin: "SpeakerState | None" = None


class Speaker:
    """Frames are joined across utterances. `base_warp` makes a perturbed copy of a real speaker."""

    def __init__(self, name: str, utterances: list[Utterance], lang: Lang, base_warp: float = 1.0) -> None:
        self.name, self.utterances, self.lang, self.base_warp = name, utterances, lang, base_warp
        self.state = SpeakerState()
        self.spans: dict[str, slice] = {}
        self.unreadable = Tally()
        self._speech: Speech | None = None
        self._features: tuple[FrontEnd, float, F32] | None = None
        self._graphs: tuple[Tree | None, dict[tuple[str, ...], Graphs]] = None, {}

    def speech(self, front_end: FrontEnd) -> Speech:
        """The speaker's audio under this front end. Statics are kept while they stay valid."""
        if (
            self._speech is None
            or self._speech.front_end.statics_fingerprint != front_end.statics_fingerprint
        ):
            self._speech = Speech(front_end, self.utterances, self.unreadable)
        self._speech.front_end = front_end
        return self._speech

    def features_at(
        self, front_end: FrontEnd, warp: float, keep: bool = False, tuned: Source | None = None
    ) -> F32:
        """All frames (frames x dim) at a warp. It also sets `spans`, each utterance's place in them."""
        parts = self.speech(front_end).features(round(warp * self.base_warp, 4), keep, tuned)
        bounds = offsets_of([len(part) for part in parts.values()]).tolist()
        self.spans = {key: slice(start, end) for key, start, end in zip(parts, bounds, bounds[1:])}
        return np.concatenate([np.zeros((0, front_end.dim), np.float32), *parts.values()])

    def features(self, front_end: FrontEnd) -> F32:
        """The frames at the speaker's warp, before the speaker's transform."""
        warp = self.state.warp
        if self._features is None or self._features[0] is not front_end or self._features[1] != warp:
            self._features = None
            self._features = front_end, warp, self.features_at(front_end, warp, keep=True)
            self.speech(front_end).forget_analyses()
        return self._features[2]

    def adapted(self, base: Adapted) -> Adapted:
        """A model under this speaker's warp and transform."""
        adapted = replace(base, warp=self.state.warp)
        return adapted if self.state.transform is None else adapted.with_transform(self.state.transform)

    def transcripts(self) -> dict[str, list[int]]:
        """Word ids of the readable utterances that have a usable transcript."""
        transcripts = {}
        for utterance in self.utterances:
            try:
                if utterance.words is None:
                    raise UtteranceError("it has no transcript")
                if utterance.key in self.spans:
                    transcripts[utterance.key] = self.lang.word_ids(utterance.words)
            except UtteranceError as error:
                self.state.skipped[utterance.key] = str(error)
        return transcripts

    def align(self, front_end: FrontEnd, tree: Tree, compiler: GraphCompiler, adapted: Adapted) -> None:
        """Align each utterance to its transcript, and note those that fail."""
        features = adapted.features(self.features(front_end))
        alignment, self.state.skipped = np.zeros(len(features), np.int32), dict(self.unreadable.skipped)
        transitions, transcripts = adapted.model.transitions, self.transcripts()
        if self._graphs[0] is not tree:
            self._graphs = tree, {}
        compiled = self._graphs[1]

        def work(keys: tuple[str, ...]) -> list[Outcome]:
            if keys not in compiled:
                compiled[keys] = compiler.compile_block([transcripts[key] for key in keys])
            block = Ragged.of([features[self.spans[key]] for key in keys])
            adapted.model.check_features(block.values)
            return align_block(compiled[keys], transitions, adapted.scorer, block, RECIPE_ALIGNMENT)

        for block in in_blocks(transcripts, lambda key: len(features[self.spans[key]]), BLOCK_FRAMES):
            for (key,), path in each_by_halves(work, (tuple(block),)):
                if isinstance(path, UtteranceError):
                    self.state.skipped[key] = str(path)
                else:
                    alignment[self.spans[key]] = path.alignment
        self.state.alignment = alignment

    def clean_copy(self) -> "tuple[Speaker, dict[str, str]]":
        """A speaker of the distinct clean utterances, and which of them each key is a copy of."""
        distinct: dict[object, Utterance] = {}
        origins = {}
        for u in self.utterances:
            clean = replace(u, audio=u.clean_audio or u.audio, noise_audio=None)
            identity = (u.clean_audio, u.start, u.end, u.channel, str(u.words)) if u.clean_audio else u.key
            origins[u.key] = distinct.setdefault(identity, clean).key
        warp = self.base_warp * self.state.warp
        return Speaker(self.name, list(distinct.values()), self.lang, warp), origins

    def take_alignment(self, front_end: FrontEnd, clean: "Speaker", origins: dict[str, str]) -> None:
        """Align the frames of `front_end` as those of the `clean_copy` are."""
        state, causes = self.state, clean.state.skipped
        state.alignment = np.zeros(len(self.features(front_end)), np.int32)
        state.skipped = {key: causes[origin] for key, origin in origins.items() if origin in causes}
        state.skipped |= self.unreadable.skipped
        for key in self.spans.keys() - state.skipped.keys():
            ids, clean_ids = (
                state.alignment[self.spans[key]],
                clean.state.alignment[clean.spans[origins[key]]],
            )
            if len(ids) == len(clean_ids):
                ids[:] = clean_ids
            else:
                state.skipped[key] = f"it has {len(ids)} frames, but its clean speech has {len(clean_ids)}"

    def sample(self, front_end: FrontEnd, share: float, seed: int) -> Mask:
        """Which of the usable frames fall in a seeded sample of this share."""
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode(errors="surrogateescape"))])
        drawn = rng.random(len(self.features(front_end))) < share
        for key in self.state.skipped.keys() & self.spans.keys():
            drawn[self.spans[key]] = False
        return drawn

    def aligned_spans(self) -> list[slice]:
        """Where the aligned utterances lie among the frames."""
        return [span for span in self.spans.values() if self.state.alignment[span.start]]

    def states(self, transitions: Transitions, silence_weight: float = 1.0) -> Posterior:
        """The posterior of pdfs that the alignment gives."""
        alignment = self.state.alignment
        frames = np.flatnonzero(alignment).astype(np.int32)
        ids = Posterior(len(alignment), frames, alignment[frames], np.ones(len(frames), "f4"))
        if silence_weight != 1:
            ids = transitions.weight_silence(ids, self.lang.silence_phones, silence_weight)
        return transitions.state_posteriors(ids)

    def evidence(self, front_end: FrontEnd, model: AcousticModel) -> Evidence:
        """The aligned frames, as methods take them."""
        return Evidence(
            self.features(front_end),
            self.states(model.transitions),
            model.transitions.pdfs_of_phones(self.lang.silence_phones),
            lambda warp: self.features_at(front_end, warp),
            under_source=lambda tuned: self.features_at(front_end, 1.0, tuned=tuned),
            analyses=lambda: self.speech(front_end).analyses(self.spans),
        )


def aligned(speakers: list[Speaker]) -> list[Speaker]:
    """The speakers who have any aligned frame."""
    return [speaker for speaker in speakers if speaker.state.alignment.any()]
