"""Vector Taylor series (VTS) and parallel model combination (PMC) noise compensation (thesis 4.1)."""

from spkadapt.methods.entry import Entry
from spkadapt.methods.noise.vts.compensation import Vts
from spkadapt.methods.noise.vts.training import NatTrainer, VtsTrainer

ENTRIES = (Entry("vts", Vts(), VtsTrainer()), Entry("nat", Vts(), NatTrainer()))
