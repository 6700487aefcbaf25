"""Made-up speakers, whose speech is drawn from a changed model."""

import numpy as np
import toy

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Input
from spkadapt.io.kaldi.codecs import Posterior


def evidence(rng, model, frames):
    features, pdfs = toy.sample(rng, model, frames)
    return Evidence(features, Posterior.certain(pdfs), model.transitions.pdfs_of_phones([1]))


def log_likelihood(adapted, speech):
    """A frame, with the Jacobian of any transform."""
    scores = adapted.scorer.log_likelihoods(adapted.features(speech.features))
    jacobian = np.linalg.slogdet(adapted.affine()[:, :-1])[1]
    return scores[speech.states.frames, speech.states.labels].mean(dtype=np.float64) + jacobian


def affine(rng, dim, size=0.1):
    return np.eye(dim, dim + 1) + size * rng.standard_normal((dim, dim + 1))


def moved(model, matrix):
    return model.changed(means=model.means @ matrix[:, :-1].T + matrix[:, -1])


class Population:
    """Speakers whose means differ along a few directions. With `weight_spread`, so do their weights."""

    def __init__(self, rng, voices=2, weight_spread=0.0, **options):
        self.rng, self.model = rng, toy.model(rng, **({"dim": 6, "phones": 4, "spread": 5.0} | options))
        self.base = Adapted.of(self.model)
        self.directions = 0.5 * rng.standard_normal((*self.model.means.shape, voices))
        self.tilts = weight_spread and weight_spread * rng.standard_normal(len(self.model.weights))

    def speaker(self, place=None):
        place = place or self.rng.standard_normal(self.directions.shape[2])
        weights = self.model.normalised(self.model.weights * np.exp(self.tilts * place[0]))
        return self.model.changed(means=self.model.means + self.directions @ place, weights=weights)

    def learn(self, learner, count=30, frames=1500):
        count = 0 if learner.needs is Input.MODEL else count
        summaries = [
            learner.summarise(self.base, evidence(self.rng, self.speaker(), frames)) for _ in range(count)
        ]
        return learner.learn(self.model, summaries, [1])


def numerical_gradient(function, point, step=1e-5):
    return np.array(
        [(function(point + step * e) - function(point - step * e)) / (2 * step) for e in np.eye(len(point))]
    )
