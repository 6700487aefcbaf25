"""Eigenvoice adaptation: a subspace of speakers' means. Equation numbers are the NMF paper's."""

from dataclasses import replace

from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.eigenvoice.training import EigenvoiceLearner
from spkadapt.methods.speaker.eigenvoice.voices import Eigenvoice

_VOICES = EigenvoiceLearner(perturbation=0.05), "eigenvoice"
_PAPERS = EigenvoiceLearner(speaker_means="map", num_voices=10, pca="correlation", em_iters=0)

ENTRIES = (
    Entry("eigenvoice", Eigenvoice(), *_VOICES),
    Entry("eigenvoice-ml", Eigenvoice(prior=0, max_voices=10), *_VOICES),
    Entry("eigenvoice-robust", Eigenvoice(prior=0, max_voices=10, robust=True), *_VOICES),
    Entry("eigenvoice-paper", Eigenvoice(silence_weight=0, prior=0), _PAPERS),
    Entry("eigenvoice-paper-40", Eigenvoice(silence_weight=0, prior=0), replace(_PAPERS, num_voices=40)),
)
