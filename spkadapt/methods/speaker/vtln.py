"""Vocal tract length normalisation (VTLN): the maximum-likelihood warp of a speaker's mel bank."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.canonical import Canonical
from spkadapt.adapt.chain import Step
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Input, Method, Part, Usage
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.frontend.sources.source import Capability
from spkadapt.io.kaldi.codecs import NUMBER
from spkadapt.io.store.container import stored
from spkadapt.methods.entry import Entry
from spkadapt.train.adaptive import fit_warps, one_gaussian_a_state, regrown
from spkadapt.train.trainer import Trained, Trainer, Training

_WARP_DEVIATION = 0.08
_MOST_FRAMES = 2000  # One number needs no more.


@stored("vtln")
@dataclass(frozen=True)
class Vtln(Method):
    """Searches a grid of warps by hill climbing, then takes the top of a parabola through the best three."""

    changes = Part.FRONT_END | Part.MODEL
    needs = Input.AUDIO
    asks = Capability.WARP
    basis_type = Canonical
    needs_basis = False
    codec = NUMBER
    estimator = Usage(
        "vtln-est",
        """Estimate each speaker's warp from audio, for the --vtln-map of the feature commands.

        It uses the model of train-vtln if the system has one. Speech without a transcript is decoded first.
        """,
    )

    min_warp: float = option(0.76, "Least warp factor.", low=0.5, high=1)
    max_warp: float = option(1.32, "Greatest warp factor.", low=1, high=2)
    warp_step: float = option(0.04, "Spacing of the grid.", low=0.005, high=0.5)
    prior: float = option(10.0, "Weight of the Gaussian prior that holds the warp near 1.", low=0)
    jacobian: float = option(
        1.0, "Weight of the term that stops a warp from gaining by shrinking features.", low=0
    )

    def start(self, adapted: Adapted, basis: Canonical | None) -> Adapted:
        """The model that was trained on warped features, if there is one."""
        return basis.replacing(adapted) if basis else adapted

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: Canonical | None) -> Estimate:
        """The most likely warp. Half the log-variance of the features stands in for the Jacobian."""
        at_warp, frames = evidence.at_warp, evidence.frames
        require(at_warp, "VTLN needs the audio, not only its features")
        assert at_warp is not None
        if frames < 2:
            note = "there is no speech to estimate a warp from: left unchanged"
            return Estimate(adapted.warp, 0.0, frames, note)
        if basis and (small := basis.small if basis.switches else basis.model):
            adapted = replace(Adapted.of(small), warp=adapted.warp)
        stride = -(-len(evidence.states.frames) // _MOST_FRAMES)
        thinned = evidence.states.scaled(stride * (evidence.states.frames % stride == 0))
        sample = replace(evidence, states=thinned, guide=None)

        @functools.cache
        def score(warp: float) -> float:
            features, posteriors = replace(sample, features=at_warp(warp)).posteriors(adapted)
            spread = np.log(features[thinned.frames].var(axis=0) + 1e-6).sum()
            penalty = 0.5 * self.prior * ((warp - 1) / _WARP_DEVIATION) ** 2
            jacobian = 0.5 * self.jacobian * posteriors.count * float(spread)
            return posteriors.log_likelihood + jacobian - penalty

        below, above = (int(abs(end - 1) / self.warp_step + 1e-6) for end in (self.min_warp, self.max_warp))
        grid = [round(1 + self.warp_step * step, 4) for step in range(-below, above + 1)]
        first = place = int(np.abs(np.array(grid) - adapted.warp).argmin())
        while True:
            near = range(max(place - 1, 0), min(place + 2, len(grid)))
            best = max(near, key=lambda index: score(grid[index]))
            if score(grid[best]) <= score(grid[place]):
                break
            place = best
        warp = grid[place]
        if len(near) == 3:
            left, middle, right = (score(grid[index]) for index in near)
            warp += 0.5 * self.warp_step * (right - left) / max(2 * middle - left - right, 1e-9)
        return Estimate(round(warp, 2), score(grid[place]) - score(grid[first]), frames)

    def apply(self, adapted: Adapted, basis: Canonical | None, parameters: float) -> Adapted:
        """Warp the mel bank."""
        is_warp = isinstance(parameters, int | float) and 0.5 <= parameters <= 2
        require(is_warp, "a warp must be from 0.5 to 2")
        return replace(adapted, warp=float(parameters))


@dataclass(frozen=True)
class VtlnTrainer(Trainer):
    """Trains a model on each speaker's warped features."""

    command = Usage("train-vtln", "Train a model on each speaker's warped features, for the method 'vtln'.")

    warp_iters: int = option(3, "Times that the training speakers' warps are estimated.", low=1)
    regrow: bool = option(
        True, "Train a full model on the warped features. It is needless if a later method brings its own."
    )

    def train(self, training: Training) -> Trained:
        """Alternate warps and a small model, then grow a full one."""
        workers, acoustics, step = training.workers, training.acoustics, Step("vtln", training.method)
        small = one_gaussian_a_state(workers, acoustics)
        for _ in range(self.warp_iters):
            workers.run(fit_warps, acoustics.front_end, small, step)
            small = one_gaussian_a_state(workers, acoustics)
        if not self.regrow:
            return Trained(Canonical(small, switches=False))
        return Trained(Canonical(regrown(workers, acoustics, small), small=small))


ENTRIES = (Entry("vtln", Vtln(), VtlnTrainer()),)
