"""Kernel eigenvoices (KEV) and reference speaker weighting (RSW). Equation numbers are the KEV paper's."""

from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.kernel_eigenvoice.ekev import Ekev
from spkadapt.methods.speaker.kernel_eigenvoice.kev import Kev
from spkadapt.methods.speaker.kernel_eigenvoice.references import ReferenceLearner, Rsw

_REFERENCES = ReferenceLearner(), "references"

ENTRIES = (
    Entry("kev", Kev(), *_REFERENCES),
    Entry("kev-robust", Kev(robust=True), *_REFERENCES),
    Entry("ekev", Ekev(), *_REFERENCES),
    Entry("ekev-robust", Ekev(robust=True), *_REFERENCES),
    Entry("ekev-si", Ekev(references="si"), *_REFERENCES),
    Entry("rsw", Rsw(), *_REFERENCES),
    Entry("rsw-clusters", Rsw(references="clusters"), *_REFERENCES),
)
