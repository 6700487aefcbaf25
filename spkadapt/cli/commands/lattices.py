"""Commands that copy, rescale and rescore lattices, and take paths and posteriors from them."""

from dataclasses import replace

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.paths import WORD_SYMBOL_TABLE, Scales, path_writer
from spkadapt.core.errors import UtteranceError
from spkadapt.io.codecs import NUMBER, POSTERIOR, Posterior
from spkadapt.io.fst import read_fst
from spkadapt.io.lattice import LATTICE, Lattice
from spkadapt.io.tables import read_table
from spkadapt.search import paths
from spkadapt.search.decoder import BestPath
from spkadapt.search.rescore import Grammar

STAGE = "decoding"


@command(
    "lattice-copy LATTICE-RSPECIFIER LATTICE-WSPECIFIER", "spkadapt lattice-copy ark:lat.ark ark,t:lat.txt"
)
def lattice_copy(job: Job, source: str, target: str) -> None:
    """Copy lattices. They are written in Kaldi's compact form."""
    job.convert(source, target, LATTICE, lambda lattice: lattice)


@command(
    "lattice-scale LATTICE-RSPECIFIER LATTICE-WSPECIFIER",
    "spkadapt lattice-scale --inv-acoustic-scale=16 ark:lat.ark ark:scaled.ark",
)
@settings("scales", Scales)
@flag("acoustic2lm-scale", 0.0, "Share of the acoustic costs to add to the graph costs.", low=-1e6, high=1e6)
@flag("lm2acoustic-scale", 0.0, "Share of the graph costs to add to the acoustic costs.", low=-1e6, high=1e6)
def lattice_scale(
    job: Job, source: str, target: str, scales: Scales, acoustic2lm_scale: float, lm2acoustic_scale: float
) -> None:
    """Scale the acoustic and graph costs of lattices."""

    def scale(lattice: Lattice) -> Lattice:
        graph, acoustic = lattice.graph_costs, lattice.acoustic_costs
        graph_costs = scales.lm_scale * graph + acoustic2lm_scale * acoustic
        acoustic_costs = scales.acoustic * acoustic + lm2acoustic_scale * graph
        return replace(lattice, graph_costs=graph_costs, acoustic_costs=acoustic_costs)

    job.convert(source, target, LATTICE, scale)


@command(
    "lattice-add-penalty LATTICE-RSPECIFIER LATTICE-WSPECIFIER",
    "spkadapt lattice-add-penalty --word-ins-penalty=0.5 ark:lat.ark ark:penalised.ark",
)
@flag("word-ins-penalty", 0.0, "Cost to add for each word.", low=-1e6, high=1e6)
def lattice_add_penalty(job: Job, source: str, target: str, word_ins_penalty: float) -> None:
    """Add a word insertion penalty to the graph costs of lattices."""

    def penalise(lattice: Lattice) -> Lattice:
        return replace(lattice, graph_costs=lattice.graph_costs + word_ins_penalty * (lattice.words > 0))

    job.convert(source, target, LATTICE, penalise)


@command(
    "lattice-lmrescore LATTICE-RSPECIFIER G-FST LATTICE-WSPECIFIER",
    """
    spkadapt lattice-lmrescore --lm-scale=-1 ark:lat.ark lang/G.fst ark:- |
        spkadapt lattice-lmrescore ark:- G.fst ark:rescored.ark
    """,
)
@flag("lm-scale", 1.0, "Scale of the grammar's costs; -1 takes out those of the old one.", low=-1e6, high=1e6)
def lattice_lmrescore(job: Job, source: str, grammar_file: str, target: str, lm_scale: float) -> None:
    """Add a language model's costs to lattices.

    A back-off arc is taken only where the model has no n-gram. G-FST needs no fstproject first.
    """
    grammar = Grammar(read_fst(grammar_file))

    def rescore(lattice: Lattice) -> Lattice:
        rescored = grammar.rescore(lattice, lm_scale)
        if not len(rescored.words):
            raise UtteranceError(f"{grammar_file} accepts none of its paths")
        return rescored

    job.convert(source, target, LATTICE, rescore)


@command(
    "lattice-best-path LATTICE-RSPECIFIER [WORDS-WSPECIFIER] [ALI-WSPECIFIER]",
    "spkadapt lattice-best-path --acoustic-scale=0.0625 ark:lat.ark ark,t:best.int ark:best-ali.ark",
)
@settings("scales", Scales)
@WORD_SYMBOL_TABLE
def lattice_best_path(
    job: Job,
    source: str,
    words: str | None,
    alignments: str | None,
    scales: Scales,
    word_symbol_table: str | None,
) -> None:
    """Find the best path through each lattice."""

    def find(_key: str, lattice: Lattice) -> BestPath:
        return paths.lattice_best_path(lattice, scales.costs(lattice))

    write = path_writer(job, words, alignments, word_symbol_table)
    for key, path in job.run(find, read_table(source, LATTICE)):
        write(key, path)


@command(
    "lattice-to-post LATTICE-RSPECIFIER POST-WSPECIFIER [LIKES-WSPECIFIER]",
    "spkadapt lattice-to-post --acoustic-scale=0.0625 ark:lat.ark ark:soft.ark",
)
@settings("scales", Scales)
def lattice_to_post(job: Job, source: str, target: str, likes: str | None, scales: Scales) -> None:
    """Compute each frame's posteriors of transition-ids from lattices, without those below 0.001."""

    def sweep(_key: str, lattice: Lattice) -> tuple[Posterior, float]:
        costs = scales.costs(lattice)
        return paths.frame_posteriors(lattice, costs), -paths.costs_to_end(lattice, costs, summing=True)[0]

    writer, write_total = job.writer(target, POSTERIOR), job.optional_writer(likes, NUMBER)
    for key, (posterior, total) in job.run(sweep, read_table(source, LATTICE)):
        writer.write(key, posterior)
        write_total(key, total)
