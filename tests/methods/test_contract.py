"""What the contract promises: a method is one piece of code, and nothing else knows of it."""

import ast
import typing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import toy
from commands import refusal, spk, write_table
from samples import modules

import spkadapt
from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Method, Part, Usage, checked_vector
from spkadapt.cli.commands.training import exchanged_classes
from spkadapt.core.arrays import F32
from spkadapt.core.options import option
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.io.store.container import classes_within, stored, stored_codec
from spkadapt.methods import registry
from spkadapt.methods.entry import Entry
from spkadapt.model.files import read_model, write_model
from spkadapt.model.stats import SpeakerStats
from spkadapt.train.trainer import Learner

# The toy method: all of a speaker's means move by one offset, whose prior is learnt.


@stored("toy-spread")
@dataclass(frozen=True, eq=False)
class Spread:
    variances: F32


def offset_terms(model, stats):
    """The gradient and curvature (dim) of the log-likelihood in the offset."""
    precisions = 1 / model.variances[stats.gaussians]
    return (stats.residuals(model.means) * precisions).sum(axis=0), stats.counts @ precisions


@stored("toy")
@dataclass(frozen=True)
class Toy(Method):
    changes = Part.GAUSSIANS
    basis_type = Spread
    estimator = Usage("toy-est", "Estimate each speaker's offset.")

    share: float = option(1.0, "How much of the offset to take.", low=0)

    def from_stats(self, adapted, stats, basis):
        gradient, curvature = offset_terms(adapted.model, stats)
        offset = self.share * gradient / (curvature + 1 / basis.variances)
        gain = offset @ (gradient - 0.5 * curvature * offset)
        return Estimate(offset.astype(np.float32), float(gain), stats.frames)

    def apply(self, adapted, basis, parameters):
        offset = checked_vector(parameters, adapted.model.dim, "toy")
        return adapted.with_gaussians(adapted.model.means + offset)


@stored("toy-learner")
@dataclass(frozen=True)
class ToyLearner(Learner):
    command = Usage("toy-train", "Learn how far speakers' offsets spread.")

    floor: float = option(1e-3, "Least variance.", low=0)

    def from_stats(self, model, stats):
        return np.divide(*offset_terms(model, stats))

    def learn(self, model, summaries, silence_phones, threads=1):
        return Spread((np.square(list(summaries)).mean(axis=0) + self.floor).astype(np.float32))


@pytest.fixture
def toy_method(monkeypatch):
    monkeypatch.setitem(registry.ENTRIES, "toy", Entry("toy", Toy(), ToyLearner()))


def test_a_toy_method_trains_enrols_stacks_is_stored_and_decodes(studio, toy_method):
    chain = "vtln+toy+nmf"
    assert "learn-bases --method=vtln+toy" in refusal(f"enrol --method={chain} system data/test_enrol5 p")
    spk(f"learn-bases --method={chain} --learn=toy.floor=0.5 data/train system")
    assert 0.5 < spkadapt.System("system").chain(chain).steps[1].basis.variances.min() < 0.6

    def decoded(options):
        spk(f"enrol --method={chain} {options} system data/test_enrol5 profiles")
        offsets = [profile.parameters[1] for profile in spkadapt.read_profiles("profiles").values()]
        return np.abs(offsets).max(), spk("transcribe --format=ctm --profiles=profiles system data/test").out

    (offset, adapted), (none, idle) = decoded(""), decoded("--set=toy.share=0")
    assert offset > 0.05 and none == 0 and adapted != idle
    spk(f"evaluate --method={chain} --enrol=data/test_enrol5 system data/test row.json")
    assert "vtln cannot follow toy" in refusal("enrol --method=toy+vtln system data/test_enrol5 profiles")


def test_a_toy_method_gets_its_commands(rng, tmp_path, monkeypatch, toy_method):
    monkeypatch.chdir(tmp_path)
    model = toy.model(rng)
    features, pdfs = toy.sample(rng, model.changed(means=model.means + 0.5), 2000)
    write_model("final.mdl", model)
    stats = Evidence(features, Posterior.certain(pdfs)).stats(Adapted.of(model))
    write_table("stats.ark", {"ann": stats}, stored_codec(SpeakerStats))
    spk("toy-train --floor=2 final.mdl ark:stats.ark toy.basis")
    assert "gain" in spk("toy-est --share=0.5 final.mdl toy.basis ark:stats.ark ark:toy.ark").err
    spk("apply-adaptation --adapt=toy,toy.basis,ark:toy.ark final.mdl ann ann.mdl")
    np.testing.assert_allclose(read_model("ann.mdl").means - model.means, 0.25, atol=0.06)


def test_no_code_outside_the_methods_names_one():
    # A migration names what a release stored, and an experiment chooses what it runs, as a recipe does.
    # Another toolkit's settings have that toolkit's names.
    exempt = (
        "io/store/migrations.py",
        "experiment/demo.py",
        "cli/commands/experiments.py",
        "system/exchange/mfa_import.py",
    )
    package, offenders = Path(spkadapt.__file__).parent, set()
    for path in package.rglob("*.py"):
        name = str(path.relative_to(package))
        if not name.startswith("methods/") and name not in exempt:
            nodes = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant))
            offenders |= {(name, n.value) for n in nodes if registry.ENTRIES.keys() & str(n.value).split("+")}
    assert not offenders


def test_cluster_jobs_can_read_whatever_a_task_takes_or_returns():
    tasks = {f for module in modules() for f in vars(module).values() if getattr(f, "is_task", None) is True}
    hints = [hint for task in tasks for hint in typing.get_type_hints(task).values()]
    assert len(tasks) > 15
    assert classes_within(*hints).keys() <= classes_within(*exchanged_classes()).keys()
