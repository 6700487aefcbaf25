"""Mixture weight adaptation by non-negative matrix factorisation. Equation numbers are the NMF paper's."""

from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.nmf.weights import Nmf, NmfLearner

ENTRIES = (
    Entry("nmf", Nmf(), NmfLearner()),
    Entry("nmf-ge", Nmf(), NmfLearner(exponent=0.2)),
    Entry("nmf-40", Nmf(), NmfLearner(rank=40)),
)
