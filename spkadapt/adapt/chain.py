"""Cascaded adaptation: a chain of methods, each estimated on the result of those before it."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence, UtteranceEvidence
from spkadapt.adapt.method import Estimate, Input, Method, Part
from spkadapt.adapt.rows import solve
from spkadapt.core.arrays import F32
from spkadapt.core.errors import require
from spkadapt.io.store.container import stored
from spkadapt.model import kernels

_SETTLED_FRAMES = 1500.0  # From this many frames, CMVN's error is as large as a speaker's true offset.
_OFFSET_PRIOR = 10.0


@stored("step")
@dataclass(frozen=True, eq=False)
class Step:
    """A method under its name, with its basis."""

    name: str
    method: Method
    basis: Any = None

    def estimate(self, adapted: Adapted, evidence: Evidence) -> Estimate:
        """Estimate a speaker's parameters, with the method's silence weight."""
        speech = evidence.weighting_silence(self.method.silence_weight)
        return self.method.estimate(adapted, speech, self.basis)

    def adapt_each(self, adapted: Adapted, utterances: Sequence[UtteranceEvidence]) -> Iterator[Adapted]:
        """A speaker's model fitted to each utterance in turn."""
        adapted = self.method.start(adapted, self.basis)
        for parameters in self.method.estimate_each(adapted, utterances, self.basis):
            yield self.method.apply(adapted, self.basis, parameters)

    def noise_shifts(self, adapted: Adapted, utterances: Sequence[UtteranceEvidence]) -> Iterator[F32]:
        """How far the noise has moved each utterance's frames (frames x dim), as it moves their Gaussians.

        Frames less these shifts differ from the clean model only as the speaker does.
        """
        step = replace(self, method=self.method.noise_only())
        for utterance, noisy in zip(utterances, step.adapt_each(adapted, utterances)):
            posteriors = noisy.gmm.posteriors(utterance.features, utterance.recognise(noisy.scorer))
            shifts, moves = np.zeros_like(utterance.features), noisy.model.means - adapted.model.means
            kernels.add_rows(moves, posteriors.gaussians, posteriors.weights, posteriors.frames, shifts)
            yield shifts


def objection(steps: Sequence[Step], with_bases: bool = True) -> str:
    """Why these steps cannot stack; empty if they can. `with_bases` is False before learning."""
    for earlier, later in itertools.combinations(steps, 2):
        changes = earlier.method.changes_with(earlier.basis) if with_bases else earlier.method.changes
        if reason := later.method.objection(changes):
            return f"{later.method.title or later.name} cannot follow {earlier.name}: {reason}"
    return ""


@dataclass(frozen=True, eq=False)
class Fit:
    """A chain fitted to a speaker, and each step's estimate."""

    adapted: Adapted
    estimates: list[Estimate]


@dataclass(frozen=True, eq=False)
class Chain:
    """Steps on top of `base`. `identity` is a digest of all that their parameters depend on."""

    base: Adapted
    steps: Sequence[Step] = ()
    identity: str = ""

    def start(self) -> Adapted:
        """The last model that the steps switch to, before anything is known of the speaker."""
        adapted = self.base
        for step in self.steps:
            adapted = step.method.start(adapted, step.basis)
        return adapted

    def apply(self, parameters: Sequence[Any]) -> Adapted:
        """Build a speaker's model from each step's parameters."""
        require(len(parameters) == len(self.steps), "the parameters are not those of this chain of methods")
        adapted = self.base
        for step, values in zip(self.steps, parameters):
            adapted = step.method.apply(step.method.start(adapted, step.basis), step.basis, values)
        return adapted

    def fit(
        self, evidence: Evidence, passes: int = 1, earlier: Fit | None = None, front: Estimate | None = None
    ) -> Fit:
        """Estimate each step in turn. `evidence` is at warp 1, unless the `front` end's estimate is given.

        After an earlier fit or pass, frames are shared among Gaussians as that whole fit shares them,
        which is the joint iteration of the NMF paper's Algorithm 2. Only the first pass fits the front end.
        """
        if evidence.at_warp:
            evidence = replace(evidence, at_warp=functools.lru_cache(8)(evidence.at_warp))
        guided = replace(evidence, guide=earlier.adapted if earlier else None)
        fit = self._pass(guided, [front] if front else None)
        for _ in range(passes - 1):
            fit = self._pass(replace(evidence, guide=fit.adapted), fit.estimates)
        return fit

    def _pass(self, evidence: Evidence, before: list[Estimate] | None) -> Fit:
        adapted, estimates = self.base, []
        for index, step in enumerate(self.steps):
            method, adapted = step.method, step.method.start(adapted, step.basis)
            if evidence.shift is not None and method.needs in (Input.STATS, Input.FRAMES):
                error = mean_error(evidence.guide or adapted, evidence)
                evidence = replace(evidence, features=evidence.features - error, shift=None)
            refits_features = Part.FRONT_END in method.changes
            estimate = before[index] if before and refits_features else step.estimate(adapted, evidence)
            estimates.append(estimate)
            adapted = method.apply(adapted, step.basis, estimate.parameters)
            if refits_features and index + 1 < len(self.steps):
                evidence = evidence.recomputed(adapted)
        return Fit(adapted, estimates)


def mean_error(adapted: Adapted, evidence: Evidence) -> F32:
    """The part of the frames' offset from the model (dim) that comes from CMVN on so little speech.

    A few seconds' mean depends on the words and on the length of the pauses. That error will not
    recur in the speaker's other speech, so no method should learn it.
    """
    speech = replace(evidence, guide=None).weighting_silence(0.0)
    if evidence.shift is None or speech.frames <= 0:
        return np.zeros(adapted.model.dim, np.float32)
    points, scaled_means, precisions, _ = speech.frame_terms(adapted)
    shift = evidence.shift if adapted.transform is None else adapted.transform[:, :-1] @ evidence.shift
    curvature = (shift.T * precisions.sum(axis=0)) @ shift * (1 + _OFFSET_PRIOR / speech.frames)
    error = solve(curvature, shift.T @ (precisions * points[:, :-1] - scaled_means).sum(axis=0))
    return (evidence.shift @ error / (1 + len(evidence.features) / _SETTLED_FRAMES)).astype(np.float32)
