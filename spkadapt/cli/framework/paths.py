"""What the commands that find best paths share: the scales of lattices, and their outputs."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from spkadapt.cli.framework.flags import fixed, flag
from spkadapt.cli.framework.job import Job
from spkadapt.core.arrays import F64
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.io.fst.lattice import LATTICE, STATE_LATTICE, Lattice
from spkadapt.io.kaldi.codecs import INTEGERS, Codec
from spkadapt.io.kaldi.symbols import Symbols
from spkadapt.search.paths import BestPath, arc_costs

log = logging.getLogger("spkadapt")
WORD_SYMBOL_TABLE = flag("word-symbol-table=FILE", None, "Show the words on standard error too.")
WRITE_COMPACT = flag("write-compact", True, "Write Kaldi's compact form; otherwise an arc for each frame.")
MINIMIZE = fixed("minimize", False, "lattices are not minimised, which changes none of their paths")


def lattice_codec(write_compact: bool) -> Codec[Lattice]:
    """The form that `WRITE_COMPACT` asks for."""
    return LATTICE if write_compact else STATE_LATTICE


@dataclass(frozen=True)
class Scales(Options):
    """The weights of a lattice's acoustic and graph costs, under Kaldi's option names."""

    acoustic_scale: float = option(1.0, "Scale of the acoustic costs.", low=-1e6, high=1e6)
    inv_acoustic_scale: float = option(1.0, "The same, given as its inverse.", low=1e-6, high=1e6)
    lm_scale: float = option(1.0, "Scale of the graph costs.", low=-1e6, high=1e6)

    def __post_init__(self) -> None:
        super().__post_init__()
        both = 1 not in (self.acoustic_scale, self.inv_acoustic_scale)
        require(not both, "give --acoustic-scale or --inv-acoustic-scale, not both")

    @property
    def acoustic(self) -> float:
        """The acoustic scale, whichever way it was given."""
        return self.acoustic_scale / self.inv_acoustic_scale

    def costs(self, lattice: Lattice) -> F64:
        """Each arc's scaled cost, (arcs,)."""
        return arc_costs(lattice, self.acoustic, self.lm_scale)


def path_writer(
    job: Job, words: str | None, alignments: str | None, word_symbol_table: str | None
) -> Callable[[str, BestPath], None]:
    """A function that writes a best path to the tables asked for, and logs its words if it can spell them."""
    symbols = Symbols.read(word_symbol_table) if word_symbol_table else None
    write_words, write_alignment = (job.optional_writer(table, INTEGERS) for table in (words, alignments))

    def write(key: str, path: BestPath) -> None:
        write_words(key, path.words)
        write_alignment(key, path.alignment)
        if symbols:
            log.info("%s", " ".join([key, *symbols.spell(path.words.tolist())]))

    return write
