"""Mixture weight adaptation by non-negative matrix factorisation. Equation numbers are the NMF paper's."""

from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.nmf.weights import Nmf, NmfLearner

ENTRIES = (
    Entry("nmf", Nmf(), NmfLearner()),
    Entry("nmf-ge", Nmf(), NmfLearner(exponent=0.2)),
    Entry("nmf-40", Nmf(), NmfLearner(rank=40)),
    Entry("nmf-common", Nmf(prior=0), NmfLearner(speaker_transforms=False, count_iters=1, weight_prior=5)),
)
