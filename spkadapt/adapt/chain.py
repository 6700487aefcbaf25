"""Methods in a row, each working on what the ones before it left."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spkadapt.adapt.adapted import Adapted, Evidence
from spkadapt.adapt.canonical import Sat
from spkadapt.adapt.method import Estimate, Method
from spkadapt.adapt.rows import solve
from spkadapt.core.arrays import F32
from spkadapt.core.errors import require
from spkadapt.methods.speaker.fmllr import frame_pulls
from spkadapt.methods.speaker.vtln import Vtln

_SETTLED_FRAMES = 1500.0  # From this many frames, CMVN's error is as large as a speaker's true offset.
_OFFSET_PRIOR = 10.0


@dataclass(frozen=True, eq=False)
class Step:
    name: str
    method: Method
    basis: Any = None


@dataclass(frozen=True, eq=False)
class Fit:
    adapted: Adapted
    estimates: list[Estimate]


@dataclass(frozen=True, eq=False)
class Chain:
    base: Adapted
    steps: Sequence[Step] = ()

    @property
    def name(self) -> str:
        return "+".join(step.name for step in self.steps) or "si"

    def start(self) -> Adapted:
        """The last model that the steps switch to, before anything is known of the speaker."""
        adapted = self.base
        for step in self.steps:
            adapted = step.method.start(adapted, step.basis)
        return adapted

    def apply(self, parameters: Sequence[Any]) -> Adapted:
        require(len(parameters) == len(self.steps), f"the parameters are not those of {self.name}")
        adapted = self.base
        for step, own in zip(self.steps, parameters):
            adapted = step.method.apply(step.method.start(adapted, step.basis), step.basis, own)
        return adapted

    def fit(self, evidence: Evidence, passes: int = 1, earlier: Fit | None = None) -> Fit:
        """Estimate each step in turn. `evidence` is at warp 1.

        After an earlier fit or pass, frames are shared among Gaussians as that whole fit shares them,
        which is the joint iteration of the NMF paper's Algorithm 2. Only the first pass estimates a warp.
        """
        if evidence.at_warp:
            evidence = replace(evidence, at_warp=functools.lru_cache(8)(evidence.at_warp))
        fit = self._pass(evidence, earlier.adapted if earlier else None, None)
        for _ in range(passes - 1):
            fit = self._pass(evidence, fit.adapted, fit.estimates)
        return fit

    def _pass(self, evidence: Evidence, guide: Adapted | None, before: list[Estimate] | None) -> Fit:
        adapted, estimates = self.base, []
        evidence, centred = replace(evidence, guide=guide), None
        for index, step in enumerate(self.steps):
            method, adapted = step.method, step.method.start(adapted, step.basis)
            if isinstance(method, Vtln):
                speech = evidence.weighting_silence(method.silence_weight)
                estimate = before[index] if before else method.estimate(adapted, speech, step.basis)
                assert evidence.at_warp is not None
                evidence, centred = replace(evidence, features=evidence.at_warp(estimate.parameters)), None
            elif type(method) is Sat:
                estimate = method.estimate(adapted, evidence, step.basis)
            else:
                centred = centred or replace(
                    evidence, features=evidence.features - mean_error(guide or adapted, evidence)
                )
                estimate = method.estimate(
                    adapted, centred.weighting_silence(method.silence_weight), step.basis
                )
            estimates.append(estimate)
            adapted = method.apply(adapted, step.basis, estimate.parameters)
        return Fit(adapted, estimates)


def mean_error(adapted: Adapted, evidence: Evidence) -> F32:
    """The part of the frames' offset from the model that CMVN on so little speech is to blame for.

    A few seconds' mean depends on the words and on the length of the pauses. That error will not
    recur in the speaker's other speech, so no method should learn it.
    """
    speech = replace(evidence, guide=None).weighting_silence(0.0)
    if evidence.shift is None or speech.frames <= 0:
        return np.zeros(adapted.model.dim, np.float32)
    points, pulls, precisions, _ = frame_pulls(adapted, speech)
    shift = evidence.shift if adapted.transform is None else adapted.transform[:, :-1] @ evidence.shift
    curvature = (shift.T * precisions.sum(axis=0)) @ shift * (1 + _OFFSET_PRIOR / speech.frames)
    error = solve(curvature, shift.T @ (precisions * points[:, :-1] - pulls).sum(axis=0))
    return (evidence.shift @ error / (1 + len(evidence.features) / _SETTLED_FRAMES)).astype(np.float32)
