"""Decode with PocketSphinx's 72547-word trigram: a graph of the pruned model, rescored with the whole one.

    python tests/bench/run.py large-vocabulary

The system's phones must be CMUdict's, without stress marks. Everything runs on one core. `run.py` starts
this through `launch.py`, which measures its peak memory.
"""

import argparse
import contextlib
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pocketsphinx
from sphinx_trie import export_arpa
from threadpoolctl import threadpool_limits

from spkadapt.core.errors import SpkadaptError, require
from spkadapt.core.tally import Tally
from spkadapt.evaluate.wer import count_errors
from spkadapt.frontend.speech import Speech
from spkadapt.graph.arpa import grammar_fst, prune, read_arpa
from spkadapt.graph.hclg import make_hclg
from spkadapt.graph.lang import LangOptions, make_lang
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.datadir import read_data_dir
from spkadapt.model.scoring import GmmScorer
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_costs, lattice_best_path
from spkadapt.search.rescore import Grammar
from spkadapt.system.system import System

SPHINX = Path(pocketsphinx.get_model_path("en-us"))


@contextlib.contextmanager
def stage(name, audio_seconds=None):
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    line = f"{name:<22}{wall:7.1f} s wall {cpu:7.1f} s CPU"
    if audio_seconds:
        line += f"; real-time factor {wall / audio_seconds:.4f} wall, {cpu / audio_seconds:.4f} CPU"
    print(line, flush=True)


def lang_like(original, vocabulary, directory):
    """A lang directory for the vocabulary, whose phones have the same ids as the original's."""
    known = set(map(original.plain_phone, original.topology.hmm_of))
    entries = read_lexicon(SPHINX / "cmudict-en-us.dict")
    lexicon = [entry for entry in entries if entry.word in vocabulary and known.issuperset(entry.phones)]
    options = LangOptions(
        silence_phone=original.plain_phone(original.optional_silence),
        position_dependent_phones=bool(original.position_sets),
    )
    lang = make_lang(lexicon, directory, options)
    ours, theirs = (one.phones.spell(one.topology.hmm_of) for one in (lang, original))
    require(
        ours == theirs, f"the system's phones are not the dictionary's: {sorted(set(ours) ^ set(theirs))}"
    )
    print(f"vocabulary: {len({entry.word for entry in lexicon})} words, {len(lexicon)} pronunciations")
    return lang


def build(system, most, folder):
    """The lang directory, the pruned and the whole grammar, and the decoding graph."""
    with stage("export"):
        vocabulary = export_arpa(SPHINX / "en-us.lm.bin", folder / "lm.arpa")
    with stage("lang"):
        lang = lang_like(system.lang, vocabulary, folder / "lang")
    with stage("read ARPA"):
        whole = read_arpa(folder / "lm.arpa", lang.words)
    with stage("prune, both grammars"):
        pruned = prune(whole, most)
        grammars = grammar_fst(pruned), grammar_fst(whole)
    print("n-grams by order:", *map(len, whole.orders), "pruned to", *map(len, pruned.orders))
    del whole, pruned
    transitions = system.acoustics.model.transitions
    with stage("HCLG"):
        fst = make_hclg(lang, grammars[0], system.acoustics.tree, transitions)
        graph = SearchGraph(fst, transitions, word_penalty=system.settings.search.word_ins_penalty)
    print(f"graph: {len(fst.finals)} states, {len(fst.arcs)} arcs")
    return lang, grammars, graph


def run(arguments, folder):
    system, data, tally = System.load(arguments.system), read_data_dir(arguments.data), Tally()
    lang, grammars, graph = build(system, arguments.ngrams, folder)
    front_end, scorer = system.acoustics.front_end, GmmScorer(system.acoustics.model)
    options = replace(system.settings.search, lattice_beam=arguments.lattice_beam)
    with stage("features"):
        speakers = (
            Speech(front_end, utterances, tally).features() for utterances in data.by_speaker().values()
        )
        features = {key: one for speaker in speakers for key, one in speaker.items()}
    seconds = sum(map(len, features.values())) * front_end.frame_seconds
    print(f"audio: {len(features)} utterances, {seconds:.0f} s; {options}")

    def report(name, lattices):
        paths = {
            key: lattice_best_path(one, arc_costs(one, options.acoustic_scale))
            for key, one in lattices.items()
        }
        errors = count_errors(
            data.transcripts(), {key: lang.words.spell(path.words) for key, path in paths.items()}
        )
        print(f"WER {name}: {errors.wer:.2f} ({errors.errors} errors in {errors.words} words)")

    with stage("decode with lattices", seconds):
        lattices = dict(
            tally.run(lambda _, one: decode_lattice(graph, scorer, one, options), features.items())
        )
    report("with the pruned model", lattices)
    with stage("rescore", seconds):
        old, new = map(Grammar, grammars)
        rescored = {key: new.rescore(old.rescore(one, -1), 1) for key, one in lattices.items()}
    report("after rescoring", rescored)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("system", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--ngrams", type=int, default=500_000, help="bigrams and trigrams kept in the graph")
    parser.add_argument("--lattice-beam", type=float, default=5.0)
    arguments = parser.parse_args()
    sys.stdout = sys.stderr  # launch.py discards standard output.
    try:
        with threadpool_limits(1), tempfile.TemporaryDirectory() as folder, stage("whole run"):
            run(arguments, Path(folder))
    except SpkadaptError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
