"""Commands that copy, rescale, prune and rescore lattices, and take paths and posteriors from them."""

from dataclasses import replace

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import fixed, flag, settings, tuning
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.paths import (
    MINIMIZE,
    WORD_SYMBOL_TABLE,
    WRITE_COMPACT,
    Scales,
    lattice_codec,
    path_writer,
)
from spkadapt.core.errors import UtteranceError, require
from spkadapt.io.files.text import read_fields
from spkadapt.io.fst.lattice import LATTICE, Lattice
from spkadapt.io.fst.transducer import read_fst
from spkadapt.io.kaldi.codecs import INTEGERS, NUMBER, POSTERIOR, Posterior
from spkadapt.io.kaldi.tables import read_table
from spkadapt.search import paths
from spkadapt.search.determinise import Limits, determinised
from spkadapt.search.paths import BestPath
from spkadapt.search.rescore import Grammar

STAGE = "decoding"
_BEAM = flag("beam", 10.0, "How much more than the best a path may cost, after scaling.", low=1e-6, high=1e30)


@command("lattice-copy LATTICE-RSPECIFIER LATTICE-WSPECIFIER", "ark:lat.ark ark,t:lat.txt")
@flag("include=FILE", None, "Copy only the utterances that start the lines of this file.")
@flag("exclude=FILE", None, "Copy all but those.")
@flag("ignore-missing", False, "Succeed even if no lattice is copied.")
@WRITE_COMPACT
def lattice_copy(
    job: Job,
    source: str,
    target: str,
    include: str | None,
    exclude: str | None,
    ignore_missing: bool,
    write_compact: bool,
) -> None:
    """Copy lattices, or some of them."""
    require(not (include and exclude), "give --include or --exclude, not both")
    job.may_be_empty = ignore_missing
    listed = {fields[0] for _, fields in read_fields(name)} if (name := include or exclude) else set()
    chosen = (entry for entry in read_table(source, LATTICE) if (entry[0] in listed) == bool(include))
    job.write(target, lattice_codec(write_compact), job.run(lambda _, lattice: lattice, chosen))


@command(
    "lattice-scale LATTICE-RSPECIFIER LATTICE-WSPECIFIER",
    "--inv-acoustic-scale=16 ark:lat.ark ark:scaled.ark",
)
@settings("scales", Scales)
@flag("acoustic2lm-scale", 0.0, "Share of the acoustic costs to add to the graph costs.", low=-1e6, high=1e6)
@flag("lm2acoustic-scale", 0.0, "Share of the graph costs to add to the acoustic costs.", low=-1e6, high=1e6)
@WRITE_COMPACT
def lattice_scale(
    job: Job,
    source: str,
    target: str,
    scales: Scales,
    acoustic2lm_scale: float,
    lm2acoustic_scale: float,
    write_compact: bool,
) -> None:
    """Scale the acoustic and graph costs of lattices."""

    def scale(lattice: Lattice) -> Lattice:
        graph, acoustic = lattice.graph_costs, lattice.acoustic_costs
        graph_costs = scales.lm_scale * graph + acoustic2lm_scale * acoustic
        acoustic_costs = scales.acoustic * acoustic + lm2acoustic_scale * graph
        return replace(lattice, graph_costs=graph_costs, acoustic_costs=acoustic_costs)

    job.convert(source, target, lattice_codec(write_compact), scale)


@command(
    "lattice-add-penalty LATTICE-RSPECIFIER LATTICE-WSPECIFIER",
    "--word-ins-penalty=0.5 ark:lat.ark ark:penalised.ark",
)
@flag("word-ins-penalty", 0.0, "Cost to add for each word.", low=-1e6, high=1e6)
def lattice_add_penalty(job: Job, source: str, target: str, word_ins_penalty: float) -> None:
    """Add a word insertion penalty to the graph costs of lattices."""

    def penalise(lattice: Lattice) -> Lattice:
        return replace(lattice, graph_costs=lattice.graph_costs + word_ins_penalty * (lattice.words > 0))

    job.convert(source, target, LATTICE, penalise)


@command(
    "lattice-prune LATTICE-RSPECIFIER LATTICE-WSPECIFIER",
    "--acoustic-scale=0.0625 --beam=4 ark:lat.ark ark:pruned.ark",
)
@settings("scales", Scales, without=["lm_scale"])
@_BEAM
def lattice_prune(job: Job, source: str, target: str, scales: Scales, beam: float) -> None:
    """Prune lattices, dropping the arcs that lie on no path near the best."""
    job.convert(source, target, LATTICE, lambda lattice: paths.pruned(lattice, scales.costs(lattice), beam))


@command(
    "lattice-determinize-pruned LATTICE-RSPECIFIER LATTICE-WSPECIFIER",
    "--acoustic-scale=0.0625 --beam=4 ark:lat.ark ark:determinised.ark",
)
@flag("acoustic-scale", 1.0, "Scale of the acoustic costs.", low=1e-6, high=1e6)
@_BEAM
@settings("limits", Limits)
@MINIMIZE
@fixed("write-compact", True, "each frame's own acoustic cost is not kept")
@fixed("retry-cutoff", 0.5, "--max-mem alone limits the work")
@fixed("max-loop", 0, "--max-mem alone limits the work")
@tuning(num_threads_total=0)
def lattice_determinize_pruned(
    job: Job, source: str, target: str, acoustic_scale: float, beam: float, limits: Limits
) -> None:
    """Determinise and prune lattices, which leaves the best path of each word sequence in the beam."""

    def determinise(lattice: Lattice) -> Lattice:
        near = paths.pruned(lattice, paths.arc_costs(lattice, acoustic_scale), beam)
        return determinised(near, acoustic_scale, beam, limits)

    job.convert(source, target, LATTICE, determinise)


lattice_determinize_pruned_parallel = lattice_determinize_pruned.under_name(
    "lattice-determinize-pruned-parallel"
)


@command(
    "lattice-depth-per-frame LATTICE-RSPECIFIER DEPTH-WSPECIFIER [LATTICE-WSPECIFIER]",
    "ark:lat.ark ark,t:depths.txt",
)
def lattice_depth_per_frame(job: Job, source: str, target: str, copies: str | None) -> None:
    """Count the arcs that cross each frame, and pass the lattices on."""
    writer, write_copy = job.writer(target, INTEGERS), job.optional_writer(copies, LATTICE)
    counted = job.run(lambda _, one: (one, np.bincount(paths.arc_frames(one))), read_table(source, LATTICE))
    for key, (lattice, depths) in counted:
        writer.write(key, depths)
        write_copy(key, lattice)


@command(
    "lattice-lmrescore LATTICE-RSPECIFIER G-FST LATTICE-WSPECIFIER",
    """
    spkadapt lattice-lmrescore --lm-scale=-1 ark:lat.ark lang/G.fst ark:- |
        spkadapt lattice-lmrescore ark:- G.fst ark:rescored.ark
    """,
)
@flag("lm-scale", 1.0, "Scale of the grammar's costs; -1 takes out those of the old one.", low=-1e6, high=1e6)
@tuning(num_states_cache=50000)
def lattice_lmrescore(job: Job, source: str, grammar_file: str, target: str, lm_scale: float) -> None:
    """Rescore lattices by adding a language model's costs.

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
    "--acoustic-scale=0.0625 ark:lat.ark ark,t:best.int ark:best-ali.ark",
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
    "--acoustic-scale=0.0625 ark:lat.ark ark:soft.ark",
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
