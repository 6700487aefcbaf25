"""Basis fMLLR (basis CMLLR). `transforms` has the method, and `kaldi` its form in Kaldi's programs."""

from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.basis_fmllr.transforms import BasisFmllr, FmllrBasisLearner

ENTRIES = (Entry("basis-fmllr", BasisFmllr(), FmllrBasisLearner()),)
