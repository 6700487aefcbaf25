"""Several feature sources side by side, as Kaldi's paste-feats joins them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spkadapt.core.arrays import F32, F64, Array, Mask
from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.frontend.sources.source import AudioSource, Capability, Excerpt
from spkadapt.io.data.datadir import DataDir
from spkadapt.io.store.container import stored


@stored("joined-source")
@dataclass(frozen=True, eq=False)
class JoinedSource(AudioSource):
    """The statics of its `parts`, which share its frames.

    A warp moves the parts that can be warped. It offers no spectra, as methods that ask for them need every
    feature to come from them.
    """

    parts: list[AudioSource] = field(default_factory=list)

    def __post_init__(self) -> None:
        require(len(self.parts) > 1, "joined features need two sources or more")
        require(
            all(part.frames == self.frames for part in self.parts), "joined features must share their frames"
        )

    @staticmethod
    def of(*parts: AudioSource) -> "JoinedSource":
        """These sources, on the frames of the first."""
        return JoinedSource(parts[0].frames, list(parts))

    @property
    def title(self) -> str:  # type: ignore[override]
        """What messages call its features."""
        return " with ".join(part.title for part in self.parts)

    @property
    def capabilities(self) -> frozenset[Capability]:  # type: ignore[override]
        """The audio, and a warp if any part has one."""
        warps = any(Capability.WARP in part.capabilities for part in self.parts)
        return AudioSource.capabilities | {Capability.WARP} if warps else AudioSource.capabilities

    @property
    def is_costly(self) -> bool:  # type: ignore[override]
        """Whether any part is."""
        return any(part.is_costly for part in self.parts)

    @property
    def ignores_gain(self) -> bool:
        return all(part.ignores_gain for part in self.parts)

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.parts)

    @property
    def keeps_original(self) -> bool:
        return any(part.keeps_original for part in self.parts)

    @property
    def normalises(self) -> bool:
        return any(part.normalises for part in self.parts)

    @property
    def takes_cmvn(self) -> Mask:
        return self._joined([part.takes_cmvn for part in self.parts])

    def check(self, data: DataDir) -> None:
        """Refuse what the first part does. All take the same audio."""
        self.parts[0].check(data)

    def raw(self, samples: F32, count: int) -> F32:
        """What each part keeps of the frames, side by side."""
        return np.hstack([part.raw(samples, count) for part in self.parts])

    @once
    def _raw_bounds(self) -> Array:
        """The columns of `raw` at which the later parts start."""
        frame = np.zeros(self.frames.window_size, np.float32)
        return np.cumsum([part.raw(frame, 1).shape[1] for part in self.parts[:-1]])

    def analyse(self, excerpt: Excerpt) -> list[Any]:
        """Each part's analysis."""
        shares = np.hsplit(excerpt.raw, self._raw_bounds)
        return [part.analyse(replace(excerpt, raw=raw)) for part, raw in zip(self.parts, shares)]

    def statics(
        self, analyses: Sequence[list[Any]], warp: float = 1.0, weights: Array | None = None
    ) -> list[F32]:
        by_part = [part.statics(shares, warp, weights) for part, shares in zip(self.parts, zip(*analyses))]
        return [self._joined(statics) for statics in zip(*by_part)]

    def gain_direction(self) -> F64:
        return self._joined([part.gain_direction() for part in self.parts])

    def loudness(self, statics: F32) -> Array:
        """That of the first part."""
        return self.parts[0].loudness(statics[:, : self.parts[0].dim])

    def missing_directions(self, edge: float, warp: float) -> Array:
        blocks = [part.missing_directions(edge, warp) for part in self.parts]
        starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
        margins = zip(starts, starts[-1] - starts[1:])
        return np.vstack([np.pad(block, ((0, 0), margin)) for block, margin in zip(blocks, margins)])

    def _joined(self, values: Sequence[Array]) -> Array:
        """The parts' values for each static, and then, if any part keeps one, for each original."""
        columns = [one[..., : part.dim] for part, one in zip(self.parts, values)]
        if self.keeps_original:
            columns += [one[..., -part.dim :] for part, one in zip(self.parts, values)]
        return np.concatenate(columns, axis=-1)
