"""Small random models, speech sampled from them, and a tiny language."""

import itertools
from collections import Counter

import numpy as np

from spkadapt.core.arrays import offsets_of
from spkadapt.graph.lang import LangOptions, make_lang
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.topology import Topology
from spkadapt.model.tree import Tree

# It has a prefix (A, AB), homophones (BE, BEE) and a word with two pronunciations (CAB).
LEXICON = {
    "A": ["a"],
    "AB": ["a b"],
    "BE": ["b e"],
    "BEE": ["b e"],
    "CAB": ["k a b", "k e b"],
    "DECK": ["d e k"],
}


def model(rng, dim=5, phones=3, per_state=3, pool=None, spread=3.0, transitions=None):
    """A random model with `per_state` Gaussians a state: its own, or drawn from `pool` shared ones.

    Without `transitions`, phone 1 is silence (pdfs 0 to 4), and `phones` more have three pdfs each.
    Means have standard deviation `spread`, and variances are about 1.
    """
    if transitions is None:
        topology = Topology.standard(list(range(2, phones + 2)), [1])
        transitions = Tree.monophone(topology, [[phone] for phone in topology.hmm_of]).transitions(topology)
    pdfs = transitions.num_pdfs
    if pool is None:
        members = np.arange(pdfs * per_state)
    else:
        # Windows on a ring of the pool, so that every Gaussian is used if there are entries enough.
        ring = np.resize(rng.permutation(pool), pdfs * per_state)
        members = np.sort(ring.reshape(pdfs, per_state), axis=1).ravel()
    size = (pool or len(members), dim)
    return AcousticModel(
        transitions,
        rng.normal(0, spread, size).astype(np.float32),
        rng.uniform(0.5, 1.5, size).astype(np.float32),
        offsets_of([per_state] * pdfs),
        members.astype(np.int32),
        rng.dirichlet(np.full(per_state, 5.0), pdfs).ravel().astype(np.float32),
    )


def emit(rng, model, pdfs):
    """One float32 frame from each of these pdfs."""
    cumulative = np.append(0, np.cumsum(model.weights, dtype=np.float64))
    first, last = model.offsets[pdfs], model.offsets[np.asarray(pdfs) + 1]
    entries = np.searchsorted(cumulative, rng.uniform(cumulative[first], cumulative[last]), "right") - 1
    gaussians = model.members[np.clip(entries, first, last - 1)]
    return rng.normal(model.means[gaussians], np.sqrt(model.variances[gaussians])).astype(np.float32)


def sample(rng, model, frames):
    """Features and their pdf alignment, with pdfs drawn uniformly."""
    pdfs = rng.integers(model.num_pdfs, size=frames).astype(np.int32)
    return emit(rng, model, pdfs), pdfs


def write_lexicon(path, lexicon=LEXICON):
    path.write_text("".join(f"{word} {phones}\n" for word in lexicon for phones in lexicon[word]), "utf-8")
    return path


def lang(directory, lexicon=LEXICON, **options):
    """Write `directory`/lexicon.txt and `directory`/lang; the options are those of LangOptions."""
    directory.mkdir(parents=True, exist_ok=True)
    entries = read_lexicon(write_lexicon(directory / "lexicon.txt", lexicon))
    return make_lang(entries, directory / "lang", LangOptions(**options))


def system(rng, lang, **options):
    """A monophone tree and a random model for a lang directory; the options are those of `model`."""
    tree = Tree.monophone(lang.topology, lang.phone_sets)
    return tree, model(rng, transitions=tree.transitions(lang.topology), **options)


def speak(rng, lang, tree, model, words):
    """Features and their pdf alignment for these words, between silences, at 2 to 4 frames a state."""
    phones = [lang.optional_silence]
    for word in lang.word_ids(words):
        choices = lang.lexicon.pronunciations(word, lang.optional_silence)
        phones += choices[rng.integers(len(choices))]
    phones += [lang.optional_silence] * bool(words)
    padded = [0] * tree.centre + phones + [0] * (tree.width - tree.centre - 1)
    states = [
        tree.pdf(padded[position : position + tree.width], state.pdf_class)
        for position, phone in enumerate(phones)
        for state in lang.topology.hmm_of[phone][:-1]
    ]
    pdfs = np.repeat(states, rng.integers(2, 5, len(states))).astype(np.int32)
    return emit(rng, model, pdfs), pdfs


def write_arpa(path, rng, words=tuple(LEXICON), order=2, sentences=30):
    """A normalised back-off model of random sentences, by interpolated absolute discounting."""
    counts = Counter((word,) for word in words)
    for _ in range(sentences):
        sentence = ("<s>", *map(str, rng.choice(words, rng.integers(1, 6))), "</s>")
        for length, start in itertools.product(range(1, order + 1), range(len(sentence))):
            if start + length <= len(sentence):
                counts[sentence[start : start + length]] += 1
    del counts["<s>",]
    totals, kinds = Counter(), Counter()
    for gram, count in counts.items():
        totals[gram[:-1]] += count
        kinds[gram[:-1]] += 1
    backoffs = {history: 0.5 * kinds[history] / totals[history] for history in totals if history}
    values = {("<s>",): 1e-99}
    for gram in sorted(counts, key=len):
        if len(gram) == 1:
            values[gram] = counts[gram] / totals[()]
        else:
            values[gram] = (counts[gram] - 0.5) / totals[gram[:-1]] + backoffs[gram[:-1]] * values[gram[1:]]
    orders = [sorted(gram for gram in values if len(gram) == length) for length in range(1, order + 1)]
    lines = ["\\data\\", *(f"ngram {length}={len(grams)}" for length, grams in enumerate(orders, 1))]
    for length, grams in enumerate(orders, 1):
        lines += ["", f"\\{length}-grams:"]
        for gram in grams:
            backoff = f"\t{np.log10(backoffs[gram]):.6f}" if gram in backoffs else ""
            lines.append(f"{np.log10(values[gram]):.6f}\t{' '.join(gram)}{backoff}")
    path.write_text("\n".join([*lines, "", "\\end\\", ""]), "utf-8")
    return path


class LatticePath:
    def __init__(self, lattice, arcs, acoustic_scale):
        self.arcs, self.words = arcs, tuple(word for word in lattice.words[arcs].tolist() if word)
        self.ids = [
            i for a in arcs for i in lattice.transition_ids[slice(*lattice.offsets[a : a + 2])].tolist()
        ]
        self.cost = lattice.graph_costs[arcs].sum() + acoustic_scale * lattice.acoustic_costs[arcs].sum()


def paths(lattice, acoustic_scale):
    """Every path of a lattice, best first."""
    reaching = {0: [[]]}
    for arc, (source, target) in enumerate(zip(lattice.sources, lattice.targets)):
        reaching.setdefault(target, []).extend([*arcs, arc] for arcs in reaching[source])
    found = [LatticePath(lattice, arcs, acoustic_scale) for arcs in reaching[lattice.num_states - 1]]
    return sorted(found, key=lambda path: path.cost)
