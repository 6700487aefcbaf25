"""Valid files, and what is done with each: it is parsed, and whatever parses is put to work."""

import gzip
import io
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import kaldifst
import numpy as np
import packing
import soundfile
import toy

from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.transforms import apply_cmvn, cmvn_stats
from spkadapt.graph.arpa import grammar_fst, prune, read_arpa
from spkadapt.graph.hclg import make_hclg
from spkadapt.graph.lang import Lang, LangOptions, make_lang
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.audio.recording import WAVE, Audio, read_audio, write_audio
from spkadapt.io.data.datadir import AudioReader, read_data_dir
from spkadapt.io.fst.lattice import LATTICE
from spkadapt.io.fst.transducer import FST, read_fst, write_fst
from spkadapt.io.kaldi import codecs
from spkadapt.io.kaldi.htk import htk_features
from spkadapt.io.kaldi.tables import TableLookup, TableWriter, read_table
from spkadapt.io.store.container import load, save, stored_codec
from spkadapt.model.accs import read_accs, write_accs
from spkadapt.model.files import read_model, write_model
from spkadapt.model.scoring import GmmScorer
from spkadapt.model.stats import ModelStats, SpeakerStats
from spkadapt.model.tree import LEAF, SPLIT, Node, Tree, frame_contexts, read_tree, write_tree
from spkadapt.model.update import UpdateOptions, reestimate
from spkadapt.search.align import AlignOptions, align
from spkadapt.search.confidence import word_confidences
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.determinise import determinised
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_costs, frame_posteriors, lattice_best_path
from spkadapt.search.rescore import Grammar
from spkadapt.search.timing import word_frames

LEXICON = {"A": ["a"], "AB": ["a b"], "BA": ["b a", "a b"]}
SAID = ["BA", "A"]


@dataclass
class Target:
    """`use` is called with `path`, which holds `valid` or a mutation of it."""

    path: Path
    valid: bytes
    use: Callable[[Path], object]


class World:
    """A tiny recogniser and one utterance. Each method uses one damaged part beside the sound ones."""

    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(0), folder
        self.lang = toy.lang(folder, LEXICON, position_dependent_phones=False)
        self.tree, self.model = toy.system(rng, self.lang, dim=2, per_state=2)
        self.transitions, self.scorer = self.model.transitions, GmmScorer(self.model)
        self.pool = toy.model(rng, 2, per_state=3, pool=7, transitions=self.transitions)
        self.features, _ = toy.speak(rng, self.lang, self.tree, self.model, SAID)
        self.words = self.lang.word_ids(SAID)
        self.arpa = toy.write_arpa(folder / "lm.arpa", rng, tuple(LEXICON), 3, sentences=4)
        self.grammar = grammar_fst(read_arpa(self.arpa, self.lang.words))
        self.fst = make_hclg(self.lang, self.grammar, self.tree, self.transitions)
        self.alignment = self.align(self.lang, self.tree, self.model)
        self.lattice = self.decode(self.fst)
        self.posterior = codecs.Posterior.certain(self.alignment)
        self.audio = Audio(rng.normal(0, 1000, (600, 2)).astype(np.float32), 16000)

    def align(self, lang, tree, model):
        fst = GraphCompiler(tree, model.transitions, lang.lexicon).compile(lang.word_ids(SAID))
        graph = SearchGraph(fst, model.transitions, model.transitions.costs(1, 0.1))
        path = align(graph, GmmScorer(model), self.features, AlignOptions())
        word_frames(lang, model.transitions, path.alignment, path.words)
        return path.alignment

    def decode(self, fst):
        search = SearchGraph(fst, self.transitions), self.scorer, self.features, SearchOptions(lattice_beam=4)
        best_path(*search)
        return decode_lattice(*search)

    def accumulate(self, model, features, posterior):
        found = GmmScorer(model).posteriors(features, model.transitions.state_posteriors(posterior))
        stats = ModelStats.empty(model)
        stats.add_frames(features, found)
        return stats, SpeakerStats.gather(model, features, found)

    def use_model(self, path):
        model = read_model(path)
        write_model(self.folder / "copy", model, kaldi=True)
        GmmScorer(model, exact=True).log_likelihoods(self.features)
        reestimate(model, self.accumulate(model, self.features, self.posterior)[0], UpdateOptions())
        self.align(self.lang, self.tree, model)

    def use_tree(self, path):
        tree = read_tree(path)
        write_tree(self.folder / "copy", tree)
        tree.transitions(self.lang.topology).costs(1, 1)
        self.align(self.lang, tree, self.model)
        make_hclg(self.lang, self.grammar, tree, self.transitions)

    def use_lang(self, path):
        lang = Lang(path.parent.parent if path.parent.name == "phones" else path.parent)
        self.transitions.weight_silence(self.posterior, lang.silence_phones, 0)
        Tree.monophone(lang.topology, lang.phone_sets).transitions(lang.topology)
        self.align(lang, self.tree, self.model)
        make_hclg(lang, grammar_fst(read_arpa(self.arpa, lang.words)), self.tree, self.transitions)

    def use_lexicon(self, path):
        lang = make_lang(read_lexicon(path), self.folder / "made", LangOptions())
        lang.lexicon.pronunciations(lang.word_ids(SAID)[0], lang.optional_silence)

    def use_arpa(self, path):
        ngrams = read_arpa(path, self.lang.words)
        for model in (ngrams, prune(ngrams, 4)):
            self.use_grammar(grammar_fst(model))

    def use_grammar(self, fst):
        Grammar(fst).rescore(Grammar(fst).rescore(self.lattice, -1), 1)
        make_hclg(self.lang, fst, self.tree, self.transitions)

    def use_alignment(self, alignment):
        frame_contexts(self.transitions, alignment, 3, 1)
        self.use_posterior(codecs.Posterior.certain(alignment))
        word_frames(self.lang, self.transitions, alignment, self.words)

    def use_posterior(self, posterior):
        self.accumulate(self.model, self.features, self.transitions.weight_silence(posterior, [1], 0.5))

    def use_features(self, features):
        GmmScorer(self.pool).log_likelihoods(features)
        apply_cmvn(features, cmvn_stats(features), norm_vars=True)
        best_path(SearchGraph(self.fst, self.transitions), self.scorer, features, SearchOptions())

    def use_lattice(self, lattice):
        costs = arc_costs(lattice, 0.1)
        lattice_best_path(lattice, costs)
        word_confidences(lattice, costs)
        determinised(Grammar(self.grammar).rescore(lattice, -1), 0.1, 4)
        self.use_posterior(frame_posteriors(lattice, costs))

    def use_accs(self, path, model):
        stats, offsets = read_accs(path)
        reestimate(model, stats + stats, UpdateOptions(min_gaussian_occupancy=0.1))
        write_accs(self.folder / "copy", stats, offsets)

    def use_speaker_stats(self, stats):
        stats.check(self.model)
        return (
            stats.residuals(self.model.means),
            stats.squared_residuals(self.model.means),
        )

    def use_data_dir(self, path):
        for utterance in read_data_dir(path.parent).utterances:
            AudioReader().read(utterance)


def tables(world):
    """Name, codec, value and use of each kind of table."""
    speaker = world.accumulate(world.model, world.features, world.posterior)[1]
    return [
        ("features", codecs.MATRIX, world.features, world.use_features),
        (
            "cmvn",
            codecs.MATRIX,
            cmvn_stats(world.features),
            lambda stats: apply_cmvn(world.features, stats, True),
        ),
        *(
            (f"compressed{n}", codecs.compressed_matrix(n), world.features, world.use_features)
            for n in (2, 3, 5)
        ),
        ("htk", htk_features(), world.features, world.use_features),
        ("vector", codecs.VECTOR, world.features[0], len),
        ("alignment", codecs.INTEGERS, world.alignment, world.use_alignment),
        ("posterior", codecs.POSTERIOR, world.posterior, world.use_posterior),
        ("number", codecs.NUMBER, 0.9, float),
        ("tokens", codecs.TOKENS, SAID, world.lang.word_ids),
        ("graphs", FST, world.fst, world.decode),
        ("lattice", LATTICE, world.lattice, world.use_lattice),
        ("wave", WAVE, world.audio, FrontEnd().features),
        ("speaker-stats", stored_codec(SpeakerStats), speaker, world.use_speaker_stats),
    ]


def make_targets(folder):
    world, targets, scratch = World(folder), {}, folder / "input"

    def add(name, use, write, *arguments, path=scratch):
        write(path, *arguments)
        targets[name] = Target(path, path.read_bytes(), use)

    def write_table(path, form, codec, value):
        with TableWriter(f"ark,{form}:{path}", codec) as writer:
            writer.write("a", value)
            writer.write("b", value)

    def use_table(codec, use, kind="ark"):
        def run(path):
            for _, value in read_table(f"{kind}:{path}", codec):
                codec.format(value, True)
                use(value)
            with TableLookup(f"{kind},p:{path}", codec) as lookup:
                lookup.get("b")

        return run

    for name, codec, value, use in tables(world):
        add(name, use_table(codec, use), write_table, "b", codec, value)
        if name in ("features", "cmvn", "vector", "alignment", "posterior", "number", "graphs", "lattice"):
            add(f"{name}-text", use_table(codec, use), write_table, "t", codec, value)
    write_table(folder / "a.ark", "b", codecs.MATRIX, world.features)
    add(
        "gzip",
        use_table(codecs.MATRIX, len),
        Path.write_bytes,
        gzip.compress((folder / "a.ark").read_bytes(), mtime=0),
    )
    add("scp", use_table(codecs.MATRIX, len, "scp"), Path.write_text, "a a.ark:2\nb a.ark:2[3:5,0:1]\n")

    # Each pdf hangs under a question about the phone on the left, which changes nothing.
    nodes = [
        Node(node.kind, node.key + (node.key == 0 and node.kind != LEAF), [], node.children)
        for node in world.tree.nodes
    ]
    for number, node in enumerate(world.tree.nodes):
        if node.kind == LEAF:
            nodes[number] = Node(SPLIT, 0, [1, 2], [len(nodes), len(nodes) + 1])
            nodes += [node, node]
    stats, pool_stats = (
        world.accumulate(m, world.features, world.posterior)[0] for m in (world.model, world.pool)
    )
    for suffix, binary in (("", True), ("-text", False)):
        add(f"model{suffix}", world.use_model, write_model, world.model, binary)
        add(f"tree{suffix}", world.use_tree, write_tree, Tree(3, 1, nodes), binary)
        add(
            f"accs{suffix}",
            lambda path: world.use_accs(path, world.model),
            write_accs,
            stats,
            world.model.offsets,
            binary,
        )
    add("pool", world.use_model, write_model, world.pool)
    add("pool-accs", lambda path: world.use_accs(path, world.pool), write_accs, pool_stats, None)
    front_end = FrontEnd(projection=np.ones((2, 39), np.float32))
    add("front-end", lambda path: load(path, FrontEnd).features(world.audio), save, front_end)

    add("HCLG", lambda path: world.decode(read_fst(path)), write_fst, world.fst)
    constant = kaldifst.StdConstFst(kaldifst.StdVectorFst.read(str(scratch)))
    add("HCLG-const", lambda path: world.decode(read_fst(path)), lambda path: constant.write(str(path)))
    add("G", lambda path: world.use_grammar(read_fst(path)), write_fst, world.grammar)
    add("arpa", world.use_arpa, Path.write_bytes, world.arpa.read_bytes())
    add("lexicon", world.use_lexicon, Path.write_text, "A 1.0 a\nBA 0.5 b a\nBA(2) 0.25 a b # remark\n")
    shutil.copytree(world.lang.directory, folder / "other")
    lists = ("silence.csl", "optional_silence.int", "disambig.int", "sets.int")
    for name in (
        "words.txt",
        "phones.txt",
        "topo",
        "oov.int",
        "L.fst",
        "L_disambig.fst",
        *(f"phones/{n}" for n in lists),
    ):
        add(f"lang/{name}", world.use_lang, Path.touch, path=folder / "other" / name)

    for container, subtype in (
        ("WAV", "PCM_16"),
        ("WAV", "FLOAT"),
        ("WAVEX", "PCM_24"),
        ("FLAC", "PCM_16"),
        ("NIST", "PCM_16"),
        ("NIST", "ULAW"),
    ):
        soundfile.write(
            encoded := io.BytesIO(), world.audio.samples / 32768, 16000, subtype, format=container
        )
        add(
            f"{container}-{subtype}",
            lambda path: FrontEnd().features(read_audio(path)),
            Path.write_bytes,
            encoded.getvalue(),
        )
    commands = packing.DIFF0, packing.DIFF2, packing.LPC
    shortened = packing.shortened_sphere(
        world.audio.samples.astype(int), commands=commands, block=64, order=3
    )
    add("shorten", lambda path: FrontEnd().features(read_audio(path)), Path.write_bytes, shortened)
    (folder / "data").mkdir()
    write_audio(folder / "data/r.wav", world.audio.samples[:, 0], 1000)
    files = {
        "wav.scp": "r r.wav\n",
        "segments": "u r 0.1 0.5 0\nv r 0 -1\n",
        "utt2spk": "u s\nv s\n",
        "text": "u A\nv\n",
    }
    for name, text in files.items():
        add(f"data/{name}", world.use_data_dir, Path.write_text, text, path=folder / "data" / name)
    return targets
