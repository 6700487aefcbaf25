"""The KEV paper's and the SAT paper's comparisons, after `make papers`:

python benchmarks/mean_study.py exp/papers [kernels] [sharper] [sat]
"""

import functools
from dataclasses import fields, replace

from lattice_rescoring import HALF, Score, pooled_score, run_parts, show

from spkadapt.adapt.chain import Step
from spkadapt.methods import registry

# Each option in turn takes the best of its values on dev, starting from the method's defaults.
# A mean_tau of 1e6 leaves the training speakers' means to MLLR alone, as the KEV paper does.
GRIDS = {
    "map": {"mean_tau": (3, 30), "update_flags": ("m",)},
    "mllr": {"update_type": ("diag", "offset"), "min_count": (150,)},
    "eigenvoice": {"mean_tau": (1e6,), "em_iters": (0,), "max_voices": (5, 10), "prior": (0, 40)},
    "ekev": {
        "mean_tau": (1e6,),
        "beta": (0.0005, 0.05),
        "num_voices": (15,),
        "num_references": (3, 10, 20),
        "prior": (12,),
    },
    "kev": {"mean_tau": (1e6,), "beta": (0.0005, 0.05), "num_voices": (15,), "prior": (12,)},
}


def kernels(sets):
    """From one utterance. Only the settings that win on dev are scored on eval."""
    dev, unseen = sets
    speakers, baselines = dev.training_speakers(), [each.score([]) for each in sets]

    @functools.cache
    def basis(learner):
        model, silence = dev.system.acoustics.model, dev.system.lang.silence_phones
        return learner.learn(model, dev.summaries([], learner, speakers), silence)

    def steps_of(name, settings):
        entry = registry.find(name)

        def changed(options):
            return replace(
                options, **{f.name: settings[f.name] for f in fields(options) if f.name in settings}
            )

        learnt = entry.trainer and basis(changed(entry.trainer))
        return [Step(name, changed(entry.method), learnt)]

    def trial(name, settings):
        score = dev.score(steps_of(name, settings))
        show(f"  {name} {settings}", score, baselines[0])
        return score, settings

    for name, grid in GRIDS.items():
        best = trial(name, {})
        for option, values in grid.items():
            rivals = [trial(name, best[1] | {option: value}) for value in values]
            best = min([best, *rivals], key=lambda pair: pair[0].errors.wer)
        score = unseen.score(steps_of(name, best[1]))
        show(f"{name} {best[1]}, eval", score, baselines[1])
        show(f"{name}, dev and eval", Score.pooled([best[0], score]), Score.pooled(baselines))


def sharper(sets):
    """The same on the adaptively trained model, whose Gaussians hold less of each voice."""
    dev = sets[0]
    speakers, steps = dev.training_speakers(), dev.steps("sat")
    baseline = pooled_score(sets, steps)
    for name in ("eigenvoice", "ekev"):
        show(f"sat+{name}", pooled_score(sets, dev.learn(steps, name, speakers)), baseline)


def sat(sets):
    """Supervised batch adaptation with regression classes, as in the SAT paper's tables 1 and 2."""
    dev = sets[0]
    baseline = pooled_score(sets, dev.steps("mllr"), HALF)
    show("mllr", baseline, pooled_score(sets, [], HALF))
    for model in ("mllr-sat", "mllr-sat-classes", "mllr-sat-classes-inverse", "sat"):
        show(f"{model}+mllr", pooled_score(sets, dev.steps(f"{model}+mllr"), HALF), baseline)


if __name__ == "__main__":
    run_parts(kernels, sharper, sat)
