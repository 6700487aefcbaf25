from dataclasses import replace

import numpy as np
import pytest
import speakers
import toy

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.canonical import Canonical
from spkadapt.adapt.chain import Chain, Step, mean_error
from spkadapt.adapt.method import Input
from spkadapt.core.errors import InputError
from spkadapt.core.overrides import with_settings
from spkadapt.methods.registry import entries_of, speaker_entries
from spkadapt.methods.speaker.fmllr import Fmllr
from spkadapt.methods.speaker.sat import Sat
from spkadapt.methods.speaker.vtln import Vtln
from spkadapt.train.trainer import Learner

ON_FRAMES = [
    entry
    for entry in speaker_entries()
    if entry.trainer is None
    or (isinstance(entry.trainer, Learner) and entry.trainer.needs is not Input.AUDIO)
]


@pytest.fixture(scope="module")
def people():
    return speakers.Population(np.random.default_rng(0), pool=40, weight_spread=1.5)


@pytest.fixture(scope="module")
def bases(people):
    learners = {entry.basis_name: entry.trainer for entry in ON_FRAMES if entry.trainer}
    return {name: people.learn(learner, count=12, frames=600) for name, learner in learners.items()}


def chain(people, bases, name):
    return Chain(people.base, [Step(e.name, e.method, bases.get(e.basis_name)) for e in entries_of(name)])


@pytest.mark.parametrize("frames", [0, 1, 7])
@pytest.mark.parametrize("name", [entry.name for entry in ON_FRAMES])
def test_next_to_no_speech_gives_a_usable_model(rng, people, bases, name, frames):
    speech = speakers.evidence(rng, people.speaker(), 20)
    speech = replace(
        speech, states=speech.states.scaled(np.arange(20) < frames), shift=np.eye(6, 2, dtype="f4")
    )
    fit = chain(people, bases, name).fit(speech, passes=2)
    assert (
        np.isfinite(fit.estimates[0].gain)
        and np.isfinite(fit.adapted.scorer.log_likelihoods(speech.features)).all()
    )


def new_speaker(rng, people):
    """Two samples of speech. The speaker is like the training speakers, but for an offset."""
    truth = people.speaker([1.2, -0.8])
    truth = truth.changed(means=truth.means + 0.4)
    return speakers.evidence(rng, truth, 3000), speakers.evidence(rng, truth, 3000)


@pytest.mark.parametrize("name", [entry.name for entry in ON_FRAMES])
def test_each_method_fits_speech_that_it_has_not_seen(rng, people, bases, name):
    enrolment, unseen = new_speaker(rng, people)
    adapted = chain(people, bases, name).fit(enrolment).adapted
    assert speakers.log_likelihood(adapted, unseen) > speakers.log_likelihood(people.base, unseen) + 0.05


@pytest.mark.parametrize(
    "name", ["eigenvoice+nmf", "fmllr+nmf", "mllr+map", "basis-fmllr+eigenvoice+nmf+map", "nmf+kev"]
)
def test_each_step_of_a_stack_adds_to_the_fit_and_the_parameters_rebuild_it(rng, people, bases, name):
    speech, names = new_speaker(rng, people)[0], name.split("+")
    stacks = [chain(people, bases, "+".join(names[:count]) or "si") for count in range(len(names) + 1)]
    fits = [stack.fit(speech, passes=3) for stack in stacks]
    likelihoods = [speakers.log_likelihood(fit.adapted, speech) for fit in fits]
    assert np.diff(likelihoods).min() > 0.005
    rebuilt = stacks[-1].apply([estimate.parameters for estimate in fits[-1].estimates])
    assert speakers.log_likelihood(rebuilt, speech) == likelihoods[-1]


def test_with_no_data_sat_leaves_the_common_transform(rng):
    model, common = toy.model(rng), speakers.affine(rng, 5).astype(np.float32)
    steps = [Step("sat", Sat(), Canonical(toy.model(rng), common)), Step("fmllr", Fmllr())]
    fit = Chain(Adapted.of(model), steps).fit(speakers.evidence(rng, model, 4))
    assert fit.adapted.model is steps[0].basis.model and np.allclose(fit.adapted.transform, common)


def test_vtln_finds_the_warp_that_fits(rng):
    model = toy.model(rng)
    speech, slope = speakers.evidence(rng, model, 500), 10 * rng.standard_normal(5).astype(np.float32)
    warped = replace(speech, at_warp=lambda warp: speech.features + slope * np.float32(warp - 0.87))
    fit = Chain(Adapted.of(model), [Step("vtln", Vtln())]).fit(warped)
    assert fit.adapted.warp == pytest.approx(0.87, abs=0.011)
    with pytest.raises(InputError, match="needs the audio"):
        Vtln().estimate(Adapted.of(model), speech, None)


def test_an_offset_is_blamed_on_cmvn_only_when_speech_is_short(rng):
    model, shift = toy.model(rng, spread=8.0), rng.standard_normal((5, 2)).astype(np.float32)
    offset, found = shift @ np.float32([0.8, -0.6]), []
    for frames in (250, 30_000):
        speech = speakers.evidence(rng, model, frames)
        found.append(
            mean_error(Adapted.of(model), replace(speech, features=speech.features + offset, shift=shift))
        )
    assert found[0] @ offset > 0.6 * offset @ offset and found[1] @ offset < 0.1 * offset @ offset


def test_a_diagonal_transform_folds_into_a_plain_model(rng):
    model = toy.model(rng, pool=20)
    adapted = Adapted.of(model).with_transform(
        np.column_stack([np.diag(rng.uniform(0.7, 1.4, 5)), rng.random(5)])
    )
    plain, speech = adapted.plain(), speakers.evidence(rng, model, 50)
    assert plain.transform is None
    assert speakers.log_likelihood(plain, speech) == pytest.approx(
        speakers.log_likelihood(adapted, speech), abs=1e-3
    )


@pytest.mark.parametrize(
    ("name", "cause"), [("nmf+vtln", "come first"), ("nmf+sat", "own model"), ("nmv", "no method")]
)
def test_impossible_chains_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        entries_of(name)


def test_settings_are_read_from_text():
    assert with_settings(Fmllr(), {"fmllr-min-count": "20"}, "fmllr").fmllr_min_count == 20
    for values, cause in (
        ({"rank": "1"}, "no setting"),
        ({"num-blocks": "x"}, "valid"),
        ({"num-blocks": "0"}, "at least"),
    ):
        with pytest.raises(InputError, match=cause):
            with_settings(Fmllr(), values, "fmllr")
