"""A shift of each phone's means."""

import numpy as np
import pytest
from speakers import Population, evidence, log_likelihood

import spkadapt
from spkadapt.methods.speaker.phone_shift import PhoneShift, phone_classes


def test_planted_shifts_are_recovered_and_the_gain_is_true(rng):
    population = Population(rng)
    model, base, method = population.model, population.base, PhoneShift(silence_weight=1)
    classes = phone_classes(model)
    planted = rng.normal(0, 0.4, (classes.max() + 1, model.dim))
    speech = evidence(rng, model.changed(means=model.means + planted[classes]), 30_000)
    estimate = method.estimate(base, speech, None)
    np.testing.assert_allclose(estimate.parameters, planted.ravel(), atol=0.08)
    gain = log_likelihood(method.apply(base, None, estimate.parameters), speech) - log_likelihood(
        base, speech
    )
    assert estimate.gain / estimate.frames == pytest.approx(gain, rel=0.05)


def test_a_phone_that_was_not_said_moves_with_the_rest(rng):
    population = Population(rng)
    speech = evidence(rng, population.model.changed(means=population.model.means + 0.5), 20_000)
    shifts = PhoneShift().estimate(population.base, speech.weighting_silence(0), None).parameters
    np.testing.assert_allclose(shifts, 0.5, atol=0.08)


def test_a_phone_has_one_class_wherever_it_stands_in_a_word(english):
    system = spkadapt.System.load("english-neural")
    model, lang = system.acoustics.model, system.lang
    classes = phone_classes(model)
    found = [set(classes[model.gaussians_of_phones(list(phones))]) for phones in lang.phone_sets]
    assert all(len(one) == 1 for one in found) and len(set().union(*found)) == len(found) > 39
