"""The front end: a source of static features, CMVN, deltas or splicing, and a projection such as LDA."""

from dataclasses import dataclass, field

import numpy as np

from spkadapt.core.arrays import F32, Array, check_bounded
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import once
from spkadapt.frontend import transforms
from spkadapt.frontend.sources.choice import AnySource
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.source import AudioSource
from spkadapt.frontend.spectrum import conform
from spkadapt.io.audio.recording import Audio
from spkadapt.io.data.datadir import Utterance
from spkadapt.io.store.container import fingerprint, stored

_WIDEST = 4096


@stored("context-options")
@dataclass(frozen=True)
class ContextOptions(Options):
    """Normalisation of the statics, and what is added from neighbouring frames."""

    cmvn: str = option("speaker", "What the features are normalised over.", ("speaker", "utterance", "none"))
    norm_vars: bool = option(False, "Normalise variances as well as means.")
    context: str = option("deltas", "Append derivatives, or splice frames.", ("deltas", "splice"))
    delta_order: int = option(2, "Highest derivative.", low=0, high=9)
    delta_window: int = option(2, "Frames on each side of a derivative.", low=1, high=99)
    left_context: int = option(4, "Frames spliced from before.", low=0, high=99)
    right_context: int = option(4, "Frames spliced from after.", low=0, high=99)

    @property
    def reach(self) -> tuple[int, int]:
        """Frames used to the left and to the right."""
        if self.context == "deltas":
            return self.delta_order * self.delta_window, self.delta_order * self.delta_window
        return self.left_context, self.right_context


@stored("front-end", version=2)
@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Everything that gives a model its features. The defaults are Kaldi's recipes': 13 MFCCs and deltas."""

    source: AnySource = field(default_factory=MelSource)
    context: ContextOptions = field(default_factory=ContextOptions)
    projection: F32 | None = None

    def __post_init__(self) -> None:
        seen = (sum(self.context.reach) + 1) * self.source.dim
        require(seen <= _WIDEST, f"a frame with its context has {seen} values; the limit is {_WIDEST}")
        if self.projection is not None:
            fits = self.projection.ndim == 2 and self.projection.shape[1] - self.expanded_dim in (0, 1)
            shape, dim = self.projection.shape, self.expanded_dim
            require(fits, f"the projection is {shape}, but the features have {dim} dimensions")
            check_bounded(self.projection, 1e9, "the projection")

    @property
    def expanded_dim(self) -> int:
        """Features in a frame after deltas or splicing, before the projection."""
        blocks = self.context.delta_order if self.context.context == "deltas" else sum(self.context.reach)
        return self.source.dim * (blocks + 1)

    @property
    def dim(self) -> int:
        """Features in a frame as the model sees it."""
        return self.expanded_dim if self.projection is None else len(self.projection)

    @property
    def frame_seconds(self) -> float:
        """The time from one frame to the next."""
        return self.source.frames.frame_seconds

    @property
    def subtracts_mean(self) -> bool:
        """Whether the statics get CMVN. Power-mean normalisation takes its place."""
        return self.context.cmvn != "none" and not self.source.normalises

    @once
    def statics_fingerprint(self) -> str:
        """A digest of the settings that the static features depend on."""
        return fingerprint(self.source)

    def normalise(self, statics: list[F32]) -> list[F32]:
        """CMVN over one speaker's utterances, as in training and in Kaldi."""
        if not self.subtracts_mean or not statics:
            return statics
        stats = [transforms.cmvn_stats(one) for one in statics]
        if self.context.cmvn == "speaker":
            stats = [np.sum(stats, axis=0)] * len(stats)
        normalised = [transforms.apply_cmvn(*pair, self.context.norm_vars) for pair in zip(statics, stats)]
        return self.with_exempt(normalised, statics)

    def with_exempt(self, normalised: list[F32], statics: list[F32]) -> list[F32]:
        """Utterances after CMVN, but with those statics as they were that the source keeps from it."""
        taken = self.source.takes_cmvn
        return normalised if taken.all() else [np.where(taken, *pair) for pair in zip(normalised, statics)]

    @once
    def linear_form(self) -> tuple[int, int, F32]:
        """Context, derivatives and projection as one linear map: frames left and right, and its matrix."""
        context, dim = self.context, self.source.dim
        left, right = context.reach
        if context.context == "deltas":
            filters = transforms.delta_filters(context.delta_order, context.delta_window)
        else:
            filters = np.eye(left + right + 1)
        taps = filters[:, :, None]
        if self.source.keeps_original:
            # What a filter passes of a steady signal comes from the processed centre frame.
            steady = filters.sum(axis=1, keepdims=True) * (np.arange(left + right + 1) == left)
            taps = np.stack([steady, filters - steady], axis=2)
        matrix: Array = np.kron(taps.reshape(len(filters), -1), np.eye(dim))
        if self.projection is not None:
            linear, offset = np.hsplit(self.projection, [len(matrix)])
            matrix = np.hstack([linear @ matrix, offset])
        return left, right, matrix.astype(np.float32)

    def expand(self, normalised: F32) -> F32:
        """One utterance's final features."""
        left, right, matrix = self.linear_form
        return transforms.apply_transform(transforms.splice(normalised, left, right), matrix)

    def taps(self) -> F32:
        """How the final features depend on the statics around them (dim x frames of context x statics)."""
        left, right, matrix = self.linear_form
        width = self.source.dim * (1 + self.source.keeps_original)
        return matrix[:, : (left + right + 1) * width].reshape(len(matrix), -1, width)

    def static_shift(self) -> F32:
        """How the final features move (dim x statics) when every frame's statics move by one."""
        return self.taps().sum(axis=1)

    def features(self, audio: Audio, key: str = "", warp: float = 1.0) -> F32:
        """Features (frames x dim) of one utterance, normalised by itself."""
        source = self.source
        assert isinstance(source, AudioSource)
        excerpt = source.excerpt(Utterance(key, key, key), conform(audio, source.frames, True))
        return self.expand(self.normalise(source.statics([source.analyse(excerpt)], warp))[0])
