"""Commands that score frames: likelihoods, alignment and decoding."""

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import fixed, flag, settings, tuning
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.paths import MINIMIZE, WORD_SYMBOL_TABLE, path_writer
from spkadapt.cli.framework.shared import ADAPT, UTT2SPK, speaker_models
from spkadapt.core.arrays import F32, Array
from spkadapt.core.blocks import Ragged, each_by_halves
from spkadapt.core.errors import UtteranceError
from spkadapt.core.parallel import map_ordered
from spkadapt.io.fst.blocks import Graphs, read_graph_blocks
from spkadapt.io.fst.lattice import LATTICE, Lattice
from spkadapt.io.fst.transducer import FST, Fst, read_fst
from spkadapt.io.kaldi.blocks import MATRIX_BLOCKS
from spkadapt.io.kaldi.codecs import INTEGERS, MATRIX, NUMBER, VECTOR, Value
from spkadapt.io.kaldi.specifiers import is_specifier
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.files import read_model
from spkadapt.model.scoring import GmmScorer, Scorer
from spkadapt.search.acoustic_rescoring import acoustically_rescored
from spkadapt.search.align import AlignOptions, align_block, with_dead_end
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.determinise import Limits, determinised
from spkadapt.search.lattices import PhoneLabels, decode_lattice
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import BestPath, arc_costs, lattice_best_path

STAGE = "decoding"
log = logging.getLogger("spkadapt")


def _prepared(adapted: Adapted, features: Array) -> tuple[Scorer, F32]:
    """A speaker's scorer, and the features as it needs them."""
    adapted.model.check_features(features)
    return adapted.scorer, adapted.features(features)


@command("gmm-compute-likes MODEL FEATS-RSPECIFIER LIKES-WSPECIFIER", "final.mdl ark:feats.ark ark:likes.ark")
@ADAPT
@UTT2SPK
def gmm_compute_likes(job: Job, model: str, source: str, target: str, **speakers: Any) -> None:
    """Compute the log-likelihood of every pdf at every frame."""
    model_for = speaker_models(job, read_model(model), **speakers)
    exact = functools.lru_cache(2)(functools.partial(GmmScorer, exact=True))

    def score(_key: str, features: Array, adapted: Adapted) -> F32:
        scorer, features = _prepared(adapted, features)
        return (exact(scorer.model) if isinstance(scorer, GmmScorer) else scorer).log_likelihoods(features)

    job.write(target, MATRIX, job.run_joined(score, read_table(source, MATRIX), model_for))


def _note_path(job: Job, path: BestPath, acoustic_scale: float) -> None:
    """As in Kaldi's aligner, the figure includes the graph's cost, on the acoustic scale."""
    job.note_likelihood(path.log_likelihood - path.graph_cost / acoustic_scale, len(path.alignment))


@command(
    "gmm-align-compiled MODEL GRAPHS-RSPECIFIER FEATS-RSPECIFIER ALI-WSPECIFIER [SCORES-WSPECIFIER]",
    """
    spkadapt gmm-align-compiled --acoustic-scale=0.1 --self-loop-scale=0.1 \\
        final.mdl ark:graphs.ark ark:feats.ark ark:new-ali.ark
    """,
    stage="alignment",
)
@settings("options", AlignOptions)
@flag("careful", False, "Fail, rather than align, where much speech follows the end of the transcript.")
@flag("write-per-frame-acoustic-loglikes=WSPECIFIER", None, "Also write each frame's log-likelihood.")
@ADAPT
@UTT2SPK
def gmm_align_compiled(
    job: Job,
    model_file: str,
    graphs: str,
    source: str,
    target: str,
    scores: str | None,
    options: AlignOptions,
    careful: bool,
    write_per_frame_acoustic_loglikes: str | None,
    **speakers: Any,
) -> None:
    """Force-align features to the graphs of their transcripts."""
    model, features = read_model(model_file), job.lookup(source, MATRIX_BLOCKS)
    model_for = speaker_models(job, model, **speakers)
    writer, write_score = job.writer(target, INTEGERS), job.optional_writer(scores, NUMBER)
    write_likelihoods = job.optional_writer(write_per_frame_acoustic_loglikes, VECTOR)

    def work(
        _keys: list[str], fsts: Graphs, parts: Sequence[Array], models: Sequence[Adapted]
    ) -> list[tuple[BestPath, Scorer, F32] | UtteranceError]:
        for part in parts:
            if not part.size or part.shape[1] != model.dim:  # Then it could not be joined to the others.
                model.check_features(part)
        block = Ragged.of(parts)
        scorer, frames = _prepared(models[0], block.values)
        block, chosen = Ragged(frames, block.bounds), list(map(with_dead_end, fsts)) if careful else fsts
        paths = align_block(chosen, model.transitions, scorer, block, options)
        return [
            path if isinstance(path, UtteranceError) else (path, scorer, x) for path, x in zip(paths, block)
        ]

    blocks = job.matched(read_graph_blocks(graphs), features.__getitem__, model_for)
    for outcomes in map_ordered(functools.partial(each_by_halves, work), blocks, job.threads):
        for (key,), (path, scorer, frames) in job.usable(outcomes):
            if write_per_frame_acoustic_loglikes:
                places = np.arange(len(frames), dtype=np.int32)
                pdfs = model.transitions.pdfs_of(path.alignment)
                write_likelihoods(key, scorer.pair_likelihoods(frames, places, pdfs).astype(np.float32))
            writer.write(key, path.alignment)
            write_score(key, options.acoustic_scale * path.log_likelihood - path.graph_cost)
            _note_path(job, path, options.acoustic_scale)


def _decode(
    job: Job,
    search: Callable[[SearchGraph, Scorer, F32, SearchOptions], Value],
    model: AcousticModel,
    graphs: str,
    source: str,
    options: SearchOptions,
    **speakers: Any,
) -> Iterator[tuple[str, Value]]:
    model_for = speaker_models(job, model, **speakers)

    def laid_out(fst: Fst) -> SearchGraph:
        return SearchGraph(fst, model.transitions, word_penalty=options.word_ins_penalty)

    common = job.lookup(graphs, FST) if is_specifier(graphs) else laid_out(read_fst(graphs))

    def find(key: str) -> tuple[SearchGraph | Fst, Adapted]:
        return common if isinstance(common, SearchGraph) else common[key], model_for(key)

    def work(_key: str, features: Array, models: tuple[SearchGraph | Fst, Adapted]) -> Value:
        graph, adapted = models
        graph = laid_out(graph) if isinstance(graph, Fst) else graph
        return search(graph, *_prepared(adapted, features), options)

    return job.run_joined(work, read_table(source, MATRIX), find)


@command(
    "gmm-decode-faster MODEL GRAPH FEATS-RSPECIFIER WORDS-WSPECIFIER [ALI-WSPECIFIER] [LATTICE-WSPECIFIER]",
    """
    spkadapt gmm-decode-faster --acoustic-scale=0.0625 final.mdl HCLG.fst ark:feats.ark ark,t:- |
        spkadapt int2sym -f 2- lang/words.txt > hyp.txt
    """,
)
@settings("options", SearchOptions, without=["lattice_beam"])
@tuning(hash_ratio=2.0)
@WORD_SYMBOL_TABLE
@ADAPT
@UTT2SPK
def gmm_decode_faster(
    job: Job,
    model: str,
    graph: str,
    source: str,
    words: str,
    alignments: str | None,
    lattices: str | None,
    options: SearchOptions,
    word_symbol_table: str | None,
    **speakers: Any,
) -> None:
    """Decode features to their best word sequence.

    GRAPH is a WFST (HCLG.fst), ours or Kaldi's, or a table with a graph for each utterance. A lattice holds
    only the best path.
    """
    write_path = path_writer(job, words, alignments, word_symbol_table)
    writer = job.writer(lattices, LATTICE) if lattices else None
    for key, path in _decode(job, best_path, read_model(model), graph, source, options, **speakers):
        if not path.complete:
            log.warning("%s reached no final state, so its path is partial", key)
        write_path(key, path)
        if writer:
            lattice = Lattice.linear(path.words, path.alignment, path.graph_cost, -path.log_likelihood)
            writer.write(key, lattice)
        _note_path(job, path, options.acoustic_scale)


@command(
    "gmm-latgen-faster MODEL GRAPH FEATS-RSPECIFIER LATTICE-WSPECIFIER [WORDS-WSPECIFIER] [ALI-WSPECIFIER]",
    """
    spkadapt gmm-latgen-faster --acoustic-scale=0.0625 --lattice-beam=6 \\
        --adapt=fmllr,ark:fmllr.ark --utt2spk=ark:data/utt2spk \\
        final.mdl HCLG.fst ark:feats.ark ark:new-lat.ark
    """,
)
@settings("options", SearchOptions, min_active=200, allow_partial=False)
@flag("determinize-lattice", True, "Keep only the best path of each word sequence.")
@flag("word-determinize", True, "If false, keep the best path of each sequence of words and phones.")
@flag("phone-determinize", True, "If false too, do not determinise at all.")
@settings("limits", Limits, only=["max_mem", "delta"])
@MINIMIZE
@tuning(
    hash_ratio=2.0, prune_interval=25, memory_pool_tokens_block_size=256, memory_pool_links_block_size=256
)
@tuning(num_threads_total=0)
@fixed("log-sum-exp-prune", 0.0, "every Gaussian of a state counts")
@WORD_SYMBOL_TABLE
@ADAPT
@UTT2SPK
def gmm_latgen_faster(
    job: Job,
    model_file: str,
    graph: str,
    source: str,
    target: str,
    words: str | None,
    alignments: str | None,
    options: SearchOptions,
    determinize_lattice: bool,
    word_determinize: bool,
    phone_determinize: bool,
    limits: Limits,
    word_symbol_table: str | None,
    **speakers: Any,
) -> None:
    """Decode features to lattices.

    GRAPH is a WFST (HCLG.fst), ours or Kaldi's, or a table with a graph for each utterance.
    """
    model, by_phones = read_model(model_file), functools.lru_cache(1)(PhoneLabels)

    def search(
        graph: SearchGraph, scorer: Scorer, features: F32, options: SearchOptions
    ) -> tuple[Lattice, BestPath]:
        phones = None if word_determinize else by_phones(graph, model.transitions)
        lattice = decode_lattice(phones.graph if phones else graph, scorer, features, options, False)
        if determinize_lattice and (word_determinize or phone_determinize):
            lattice = determinised(lattice, options.acoustic_scale, options.lattice_beam, limits)
        lattice = phones.with_words(lattice) if phones else lattice
        return lattice, lattice_best_path(lattice, arc_costs(lattice, options.acoustic_scale))

    writer, write_path = job.writer(target, LATTICE), path_writer(job, words, alignments, word_symbol_table)
    for key, (lattice, path) in _decode(job, search, model, graph, source, options, **speakers):
        writer.write(key, lattice)
        write_path(key, path)
        _note_path(job, path, options.acoustic_scale)


gmm_latgen_faster_parallel = gmm_latgen_faster.under_name("gmm-latgen-faster-parallel")


@command(
    "gmm-rescore-lattice MODEL LATTICE-RSPECIFIER FEATS-RSPECIFIER LATTICE-WSPECIFIER",
    "final.mdl ark:lat.ark ark:feats.ark ark:rescored.ark",
)
@flag("old-acoustic-scale", 0.0, "Share of the old acoustic costs to keep.", low=-1e6, high=1e6)
@ADAPT
@UTT2SPK
def gmm_rescore_lattice(
    job: Job, file: str, source: str, frames: str, target: str, old_acoustic_scale: float, **speakers: Any
) -> None:
    """Rescore lattices with the acoustic costs of another model or other features."""
    model = read_model(file)
    model_for, features = speaker_models(job, model, **speakers), job.lookup(frames, MATRIX)

    def rescore(_key: str, lattice: Lattice, speech: tuple[Adapted, Array]) -> Lattice:
        costs = acoustically_rescored(lattice, model.transitions, *_prepared(*speech)).acoustic_costs
        return replace(lattice, acoustic_costs=costs + old_acoustic_scale * lattice.acoustic_costs)

    lattices = read_table(source, LATTICE)
    job.write(target, LATTICE, job.run_joined(rescore, lattices, lambda key: (model_for(key), features[key])))
