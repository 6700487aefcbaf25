"""Building a decoding graph for the user's cache, and naming it by what it is made from."""

import hashlib
import itertools
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path

from spkadapt.core.progress import Progress
from spkadapt.graph.lang import Lang
from spkadapt.io.files.streams import open_input
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.store.container import save
from spkadapt.search.layout import SearchGraph
from spkadapt.search.rescore import Rescoring
from spkadapt.train.em import Acoustics

Grammars = Callable[[], tuple[Fst, Fst | None]]  # Reads the graph's grammar, and any to rescore with.


def build_graph(folder: Path, lang: Lang, acoustics: Acoustics, penalty: float, grammars: Grammars) -> Fst:
    """Write the files `graph` and, if it is needed, `rescoring`. Returns the graph's grammar."""
    from spkadapt.graph import hclg

    steps, transitions = itertools.count(), acoustics.model.transitions
    with closing(Progress("building the graph", hclg.STEPS + 2, is_slow=True)) as progress:
        progress.show(next(steps))
        first_pass, whole = grammars()
        if whole:
            save(folder / "rescoring", Rescoring.of(first_pass, whole), mappable=True)
        del whole
        progress.show(next(steps))
        fst = hclg.make_hclg(
            lang, first_pass, acoustics.tree, transitions, on_step=lambda: progress.show(next(steps))
        )
        SearchGraph(fst, transitions, word_penalty=penalty).write_cache(folder / "graph")
    return first_pass


def digest_of(recipe: str, files: Iterable[Path]) -> str:
    """A short digest of some text and the contents of files."""
    digest = hashlib.sha256(recipe.encode())
    for path in files:
        with open_input(path) as stream:
            while block := stream.read(1 << 20):
                digest.update(block)
    return digest.hexdigest()[:16]
