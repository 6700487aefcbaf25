"""The two grammars for lattice rescoring: a pruned language model for the search, and the whole one."""

from spkadapt.graph.arpa import grammar_fst, prune, read_arpa
from spkadapt.graph.lang import Lang
from spkadapt.io.files.streams import Location
from spkadapt.search.rescore import Rescoring


def read_grammars(language_model: Location, lang: Lang, max_ngrams: int, warns: bool = True) -> Rescoring:
    """A language model pruned to about `max_ngrams` above unigrams, and whole."""
    ngrams = read_arpa(language_model, lang.words, warns)
    return Rescoring.of(grammar_fst(prune(ngrams, max_ngrams)), grammar_fst(ngrams))
