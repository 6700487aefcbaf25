"""Why NMF alone gains little: python tests/bench/nmf_study.py exp/speechocean

Prints the density of the count matrix, and the gain in log-likelihood a frame on the scored speech of the
dev speakers, given their transcripts' alignment, after enrolment on other speech.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import spkadapt
from spkadapt.adapt.chain import Chain, Step
from spkadapt.methods.speaker.map import Map
from spkadapt.methods.speaker.nmf.weights import Nmf, NmfLearner
from spkadapt.train.em import realign
from spkadapt.train.workers import Workers


def main(folder):
    system = spkadapt.System(folder / "system")
    base, front_end, silence = system.unadapted, system.acoustics.front_end, system.lang.silence_phones

    def aligned(name):
        workers = Workers(spkadapt.read_data_dir(folder / "data" / name), system.lang)
        realign(workers, system.acoustics)
        return workers.by_speaker(
            lambda shard: {own.name: own.evidence(front_end, base.model) for own in shard}
        )

    train, scored = ({k: own.weighting_silence(0) for k, own in aligned(n).items()} for n in ("train", "dev"))
    enrolments = [aligned(f"dev_enrol{count}") for count in (1, 5)]

    def likelihood(models):
        total = sum(own.posteriors(models(name))[1].log_likelihood for name, own in scored.items())
        return total / sum(own.frames for own in scored.values())

    unadapted = likelihood(lambda _: base)

    def show(title, step):
        gains = [
            likelihood(
                lambda name, own=own: (
                    Chain(base, [step]).fit(replace(own[name], shift=front_end.static_shift())).adapted
                )
            )
            for own in enrolments
        ]
        print(f"{title:<48}" + "".join(f"{gain - unadapted:8.3f}" for gain in gains), flush=True)

    def nmf(title, speakers, **settings):
        learner = NmfLearner(**settings)
        summaries = [learner.summarise(base, own) for own in speakers]
        show(title, Step("nmf", Nmf(), learner.learn(base.model, summaries, silence)))
        return summaries

    print(f"{'Enrolment utterances':<48}{1:8}{5:8}")
    speakers = list(train.values())
    for count in (len(speakers) // 4, len(speakers) // 2):
        nmf(f"NMF from {count} speakers", speakers[:: len(speakers) // count][:count])
    counts = nmf(f"NMF from {len(speakers)} speakers", speakers)
    nmf("  no smoothing of W", speakers, weight_prior=0)
    nmf("  rank 4", speakers, rank=4)
    nmf("  rank 40", speakers, rank=40)
    nmf("  exponent 0.2", speakers, exponent=0.2, count_iters=3)
    copies = [replace(own, features=own.at_warp(warp)) for own in speakers for warp in (0.96, 1.04)]
    nmf("  with warped copies that the model has not seen", speakers + copies, weight_prior=60)
    show("MAP of all weights", Step("map", Map(update_flags="w")))
    show("Eigenvoices", system.chain("eigenvoice").steps[0])
    weights = np.count_nonzero(~base.model.entries_of_phones(silence))
    filled = np.mean([np.count_nonzero(own > 1) for _, own in counts]) / weights
    frames = np.mean([own.frames for own in speakers])
    print(f"{weights} weights; a speaker has {frames:.0f} frames, and above one for {filled:.1%} of them")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
