"""Commands that make lang directories, grammars, and WFST graphs for decoding and forced alignment."""

import contextlib
import functools
import itertools
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import fixed, flag, settings, tuning
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import text_location
from spkadapt.core.blocks import each_by_halves
from spkadapt.core.errors import InputError, require
from spkadapt.core.parallel import in_blocks, map_ordered
from spkadapt.graph.arpa import grammar_fst, prune, read_arpa
from spkadapt.graph.kaldi_lang import complete_for_kaldi
from spkadapt.graph.lang import Lang, LangOptions, make_lang
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.graph.lexicon_index import LexiconIndex
from spkadapt.graph.phone_tables import check_phones, lang_for_model, make_lang_on_table
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.streams import Location, open_input, read_bytes
from spkadapt.io.files.text import parse_number, read_fields, read_lists
from spkadapt.io.fst.blocks import Graphs
from spkadapt.io.fst.transducer import FST, MAGIC, Fst, read_fst, write_fst
from spkadapt.io.kaldi.codecs import INTEGERS
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.files import read_transitions
from spkadapt.model.tree import read_tree

STAGE = "lang and graphs"
_BLOCK_WORDS = 512
MAX_NGRAMS = flag("max-ngrams", 0, "Prune to about this many n-grams above unigrams; 0 keeps all.", low=0)


def _size(fst: Fst) -> str:
    return f"{len(fst.finals)} states, {len(fst.arcs)} arcs"


@command("prepare-lang LEXICON LANG", "lexicon.txt new-lang", unit=None)
@flag("phone-symbol-table=FILE", None, "Use the phones of a trained model, from its phones.txt.")
@settings("options", LangOptions)
def prepare_lang(
    job: Job, lexicon: str, directory: str, phone_symbol_table: str | None, options: LangOptions
) -> None:
    """Make a lang directory from a lexicon in Kaldi's, CMUdict's or HTK's style.

    With --phone-symbol-table, the table decides whether phones depend on their position.
    """
    entries = read_lexicon(lexicon, options.strip_stress)
    new = job.writing(new_directory(Path(directory), "lang"))
    if phone_symbol_table:
        complete_for_kaldi(make_lang_on_table(entries, Path(phone_symbol_table), new, options))
    else:
        complete_for_kaldi(make_lang(entries, new, options))
    job.remark = f"{len({entry.word for entry in entries})} words, {len(entries)} pronunciations"


def _compile_arpa(location: Location, lang: Lang, max_ngrams: int) -> Fst:
    ngrams = read_arpa(location, lang.words)
    return grammar_fst(prune(ngrams, max_ngrams) if max_ngrams else ngrams)


@command("arpa-to-fst LANG ARPA G-FST", "lang lm.arpa G.fst", unit=None)
@MAX_NGRAMS
def arpa_to_fst(job: Job, lang: str, arpa: str, target: str, max_ngrams: int) -> None:
    """Compile an ARPA language model of any order into the grammar WFST, G."""
    grammar = _compile_arpa(arpa, Lang(lang), max_ngrams)
    job.save(write_fst, target, grammar)
    job.remark = _size(grammar)


def read_grammar(location: Location, lang: Lang, max_ngrams: int) -> Fst:
    """The grammar G, from an ARPA model or an FST."""
    if not os.path.isfile(location):  # A pipe can be read only once, and its kind is not yet known.
        with tempfile.NamedTemporaryFile() as copy:
            copy.write(read_bytes(location))
            copy.flush()
            try:
                return read_grammar(Path(copy.name), lang, max_ngrams)
            except InputError as error:
                raise InputError(str(error).replace(copy.name, str(location))) from None
    with open_input(location) as stream:
        compiled = stream.read(len(MAGIC)) == MAGIC
    require(not (compiled and max_ngrams), f"--max-ngrams needs an ARPA model, but {location} is an FST")
    return read_fst(location) if compiled else _compile_arpa(location, lang, max_ngrams)


@command("mkgraph LANG LM TREE MODEL HCLG-FST", "lang lm.arpa tree final.mdl graph.fst", unit=None)
@flag("transition-scale", 1.0, "Scale of the transition probabilities.", low=0, high=1e3)
@flag("self-loop-scale", 0.1, "Scale of self-loops against leaving a state.", low=0, high=1e3)
@MAX_NGRAMS
def mkgraph(
    job: Job, directory: str, lm: str, tree: str, model: str, target: str, max_ngrams: int, **scales: Any
) -> None:
    """Build the decoding graph, the WFST HCLG.

    LM is an ARPA model or a G.fst.
    """
    from spkadapt.graph.hclg import make_hclg

    lang, context, transitions = Lang(directory), read_tree(tree), read_transitions(model)
    lang = job.reading(lang_for_model(lang, transitions.topology, model))
    graph = make_hclg(lang, read_grammar(lm, lang, max_ngrams), context, transitions, **scales)
    job.save(write_fst, target, graph)
    job.remark = _size(graph)


def _with_end(entry: tuple[str, Any]) -> int:
    """An empty transcript takes room too."""
    return len(entry[1]) + 1


@command(
    "compile-train-graphs TREE MODEL L-FST TRANSCRIPTS-RSPECIFIER GRAPHS-WSPECIFIER",
    "--lang=lang tree final.mdl lang/L.fst ark:data/text ark:graphs.ark",
)
@flag("lang=DIR", None, "The transcripts hold words of this lang directory, not integers.")
@flag("read-disambig-syms=FILE", None, "Ids of the disambiguation symbols in L-FST.")
@flag("transition-scale", 0.0, "Scale of the transition probabilities.", low=0, high=1e3)
@flag("self-loop-scale", 0.0, "Scale of self-loops against leaving a state.", low=0, high=1e3)
@fixed("reorder", True, "self-loops always follow the transition out of their state")
@fixed("rm-eps", False, "epsilons are kept, which changes no alignment")
@tuning(batch_size=250)
def compile_train_graphs(
    job: Job,
    tree: str,
    model: str,
    lexicon: str,
    source: str,
    target: str,
    lang: str | None,
    read_disambig_syms: str | None,
    transition_scale: float,
    self_loop_scale: float,
) -> None:
    """Build a training graph for the forced alignment of each transcript.

    The scales are 0 because gmm-align-compiled adds the transition costs of its own model.
    """
    lines = read_fields(read_disambig_syms) if read_disambig_syms else ()
    marks = [parse_number(int, mark, f"{read_disambig_syms}, line {n}") for n, row in lines for mark in row]
    context, transitions = read_tree(tree), read_transitions(model)
    index = LexiconIndex(read_fst(lexicon))
    home = Path(lexicon).parent  # Its table is the one that numbers the phones of L-FST.
    if lang or (home / "phones.txt").is_file():
        numbering = Lang(home if (home / "phones.txt").is_file() else str(lang))
        check_phones(numbering, transitions.topology, model)
    compiler = GraphCompiler(context, transitions, index, transition_scale, self_loop_scale, marks)

    vocabulary = Lang(lang) if lang else None

    def work(_keys: list[str], texts: Sequence[Any]) -> Graphs:
        if vocabulary:
            return compiler.compile_block(
                [vocabulary.word_ids(vocabulary.lexicon_words(text)) for text in texts]
            )
        transcripts = [text.tolist() for text in texts]
        require(min(itertools.chain([1], *transcripts)) > 0, "a transcript's word ids must be above 0")
        return compiler.compile_block(transcripts)

    entries: Iterable[tuple[str, Any]]
    if lang:
        entries = (texts := read_lists(text_location(source))).items()
        job.expect(len(texts))
    else:
        entries = job.reading(contextlib.closing(read_table(source, INTEGERS)))
    writer = job.writer(target, FST)
    groups = in_blocks(entries, _with_end, _BLOCK_WORDS)
    blocks = (tuple(zip(*group)) for group in groups)
    for outcomes in map_ordered(functools.partial(each_by_halves, work), blocks, job.threads):
        for (key,), graph in job.usable(outcomes):
            writer.write(key, graph)
