"""The NMF paper's table 2 and figures 5 and 6, and what limits weight adaptation, after `make papers`:

python benchmarks/nmf_study.py exp/papers [table] [transfer] [figure] [curve] [limits]
"""

import itertools
from dataclasses import replace

import numpy as np
from lattice_rescoring import HALF, Draw, pooled_score, run_parts, show
from matplotlib.figure import Figure

from spkadapt.adapt.chain import Chain, Step
from spkadapt.methods import registry
from spkadapt.methods.speaker.map import Map

TABLE_2 = {
    "vtln": "nmf fmllr nmf-ge",
    "vtln+sat-paper": "nmf nmf-40 fmllr eigenvoice-paper fmllr+nmf eigenvoice-paper+nmf",
}
FIGURE_5 = {
    "SI, no VTLN": ("si", "si", "nmf"),
    "SI": ("vtln", "vtln", "nmf"),
    "SAT": ("vtln", "vtln+sat-paper", "nmf"),
    "SI, exponent 0.2": ("vtln", "vtln", "nmf-ge"),
}
CURVE_SECONDS, DRAWS = (0.05, 0.25, 1, 4), 5


def table(sets):
    """Each cell's baseline has its warp from the same enrolment."""
    dev, amounts = sets[0], (1, HALF)
    speakers = dev.training_speakers("vtln")
    for model, chains in TABLE_2.items():
        learnt = {model: dev.steps(model)}
        baselines = {amount: pooled_score(sets, learnt[model], amount) for amount in amounts}
        for amount, baseline in baselines.items():
            show(f"{model}, {amount}", baseline, baseline)
        for chain in (f"{model}+{chain}" for chain in chains.split()):
            earlier, _, name = chain.rpartition("+")
            learnt[chain] = dev.learn(learnt[earlier], name, speakers)
            for amount, baseline in baselines.items():
                show(f"{chain}, {amount}", pooled_score(sets, learnt[chain], amount), baseline)


def transfer(sets):
    """Section 4: the SAT model's W on the model that it was trained from, which has the same entries."""
    dev = sets[0]
    plain, speakers = dev.steps("vtln"), dev.training_speakers("vtln")
    baseline = pooled_score(sets, plain)
    show("vtln+nmf", pooled_score(sets, dev.learn(plain, "nmf", speakers)), baseline)
    show("  with the W of SAT", pooled_score(sets, [*plain, dev.steps("vtln+sat-paper+nmf")[-1]]), baseline)


def curve(sets):
    """Figure 6: the mean WER over draws of the enrolment speech, and its one-sided 98% limit (eq. 29)."""
    dev, canvas = sets[0], Figure((7, 3.2), layout="constrained")
    axes, speakers = canvas.subplots(), dev.training_speakers()
    axes.axhline(unadapted := pooled_score(sets, []).errors.wer, color="0.4", linestyle="--", label="si")
    print(f"si {unadapted:.2f}")
    for name in ("nmf", "nmf-ge"):
        steps, draws = dev.learn([], name, speakers), itertools.product(CURVE_SECONDS, range(DRAWS))
        wers = np.reshape([pooled_score(sets, steps, Draw(*draw)).errors.wer for draw in draws], (-1, DRAWS))
        means, limits = wers.mean(axis=1), wers.mean(axis=1) + 2.05 * wers.std(axis=1, ddof=1)
        (line,) = axes.plot(CURVE_SECONDS, means, marker="o", label=name)
        axes.plot(
            CURVE_SECONDS, limits, marker="v", linewidth=0.7, color=line.get_color(), label="its 98% limit"
        )
        print(name, *(f"{mean:.2f} (to {limit:.2f})" for mean, limit in zip(means, limits)), flush=True)
    axes.set(xscale="log", xlabel="Seconds of enrolment speech, pauses not counted", ylabel="WER (%)")
    axes.set_xticks(CURVE_SECONDS, list(map(str, CURVE_SECONDS)))
    axes.minorticks_off()
    canvas.legend(frameon=False, loc="outside right center")
    canvas.savefig(dev.folder / "nmf-curve.svg", metadata={"Date": None})


def figure(sets):
    """The values of V and W, normalised by state and sorted, in the states of speech."""
    dev, canvas = sets[0], Figure((8, 3.2), layout="constrained")
    panels, shares = canvas.subplots(1, 2, sharey=True), np.linspace(0, 1, 201)
    for label, (warping, chain, name) in FIGURE_5.items():
        steps, silence = dev.steps(chain), dev.system.lang.silence_phones
        # The paper's W is not smoothed.
        learner, model = (
            replace(registry.find(name).trainer, weight_prior=0),
            Chain(dev.system.unadapted, steps).start().model,
        )
        columns = list(dev.summaries(steps, learner, dev.training_speakers(warping)))
        counts = np.transpose([np.bincount(*column, len(model.weights)) for column in columns])
        spoken = ~model.entries_of_phones(silence)
        seen = spoken[:, None] & (model.state_sums(counts) > 0)[model.entry_pdfs]
        matrices = model.normalised(counts)[seen], learner.learn(model, columns, silence).vectors[spoken]
        for panel, values in zip(panels, matrices):
            panel.semilogy(shares, np.quantile(values, 1 - shares), label=label)
        active = [f"{np.mean(values > 1e-3):.1%}" for values in matrices]
        print(f"{label:<20}above 0.001: V {active[0]}, W {active[1]}")
    for panel, title in zip(panels, ("Training speakers' counts, V", "Latent vectors, W")):
        panel.set(title=title, xlabel="Share of the values, largest first", xlim=(0, 1), ylim=(1e-4, 1))
    panels[0].set_ylabel("Weight")
    panels[0].legend(frameon=False)
    canvas.savefig(dev.folder / "nmf-density.svg", metadata={"Date": None})


def limits(sets):
    """On `sat`, without VTLN, which leaves the weights the most to do."""
    dev = sets[0]
    speakers, sat = dev.training_speakers(), dev.steps("sat")
    baseline = pooled_score(sets, sat)

    def trial(title, steps, enrolment=1):
        show(title, pooled_score(sets, steps, enrolment), baseline)

    trial("nmf, counts under the common transform", dev.learn(sat, "nmf", speakers, speaker_transforms=False))
    for stride in (4, 2, 1):
        steps = dev.learn(sat, "weight-subspace", speakers[::stride])
        trial(f"weight-subspace from {len(speakers[::stride])} speakers", steps)
    average = replace(steps[-1], method=replace(steps[-1].method, prior=1e9))
    trial("  the average speaker's weights for all", [*sat, average])
    baseline = pooled_score(sets, sat, HALF)
    trial("  enrolled on half the scored speech", steps, HALF)
    trial("  and then MAP of every weight", [*steps, Step("map", Map(0, "w"))], HALF)
    trial("fmllr, enrolled on half", dev.learn(sat, "fmllr", speakers), HALF)


if __name__ == "__main__":
    run_parts(table, transfer, figure, curve, limits)
