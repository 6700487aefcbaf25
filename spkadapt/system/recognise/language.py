"""A system with a list of phrases, another language model or extra words, and the same acoustics."""

import os

from spkadapt.adapt.chain import Chain
from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.graph import pocketsphinx_data
from spkadapt.graph.arpa import read_arpa
from spkadapt.graph.extra_words import ExtendedLang, read_extra_words
from spkadapt.graph.phrases import PhraseSource, read_phrases
from spkadapt.io.files.streams import Location
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.store.container import load_mapped
from spkadapt.search.layout import SearchGraph
from spkadapt.search.rescore import Rescoring
from spkadapt.system.directory.system import System
from spkadapt.system.recognise import language_graphs
from spkadapt.system.recognise.phrase_search import PhraseList, PhraseRecogniser
from spkadapt.system.recognise.recogniser import Recogniser

SystemSource = System | str | os.PathLike[str]


class CustomSystem(System):
    """`base` with other words. Its profiles are those of `base`, and its graph is built when first needed."""

    def __init__(self, base: System, lm: Location | None, lexicon: Location | None) -> None:
        super().__init__(base.directory, base.settings)
        self.base, self._lm = base, lm
        self.acoustics, self.unadapted = base.acoustics, base.unadapted
        self.lang = ExtendedLang(base.lang, read_extra_words(lexicon, base.lang)) if lexicon else base.lang
        self.phrases: PhraseList | None = None

    def chain(self, name: str) -> Chain:
        """The chain of `base`."""
        return self.base.chain(name)

    @property
    def has_graph(self) -> bool:
        """Whether it can decode, and not only align."""
        return bool(self.phrases or self._lm) or self.base.has_graph

    def read_graph(self) -> Fst:
        """HCLG, with the insertion penalty in its weights."""
        return self.search_graph.to_fst()

    @once
    def search_graph(self) -> SearchGraph:
        """The graph of its phrases, or else of its language model, or else that of `base` with more words."""
        base, lang, packed = self.base, self.lang, self.base.packed
        if self.phrases:
            return self.phrases.graph
        if self._lm:
            return language_graphs.graph_of_model(base, lang, self._lm)
        if not isinstance(lang, ExtendedLang):
            return base.search_graph
        if packed:
            trigram = pocketsphinx_data.trigram_path()
            return language_graphs.graph_with_words(base, lang, trigram, lambda: packed.grammars(lang))
        if (stored := base.directory / "rescoring").exists():
            return language_graphs.graph_with_words(
                base, lang, stored, lambda: load_mapped(stored, Rescoring)
            )
        return language_graphs.grafted_graph(base, lang)


def as_system(system: SystemSource) -> System:
    """A system, opened if it is only named."""
    return system if isinstance(system, System) else System(system)


def with_language(
    system: SystemSource,
    *,
    phrases: PhraseSource | None = None,
    lm: Location | None = None,
    lexicon: Location | None = None,
    tolerance: float | None = None,
) -> System:
    """Give a system a list of phrases, another language model, or more words.

    Args:
        system: A `System`, or its directory or name.
        phrases: The only phrases to recognise: a list of strings, or a file with one a line.
        lm: An ARPA language model in place of the system's. With `phrases`, it says how likely each one is.
        lexicon: A dictionary file with more words or pronunciations.
        tolerance: By how much log-likelihood per frame speech may misfit a phrase and still be taken for it.
            By default it is the system's.

    Returns:
        A `System` with the same acoustic model, for which the profiles of `system` remain valid.

    Example:
        >>> utterance = spkadapt.read_data_dir("data/test").utterances[0]
        >>> orders = spkadapt.with_language("system", phrases=[" ".join(utterance.words), "pack the red pen"])
        >>> next(spkadapt.transcribe(orders, utterance.audio)).words == utterance.words
        True
    """
    base = as_system(system)
    if phrases is None and lm is None and lexicon is None:
        return base
    require(not isinstance(base, CustomSystem), "give phrases, lm and lexicon together, in one call")
    require("" not in (phrases, lm, lexicon), "the name of a file of phrases, lm or lexicon is empty")
    if tolerance is None:
        tolerance = base.settings.thresholds.tolerance
    require(0 <= tolerance <= 1000, "the tolerance must be from 0 to 1000")
    custom = CustomSystem(base, lm, lexicon)
    if phrases is not None:
        listed = read_phrases(phrases, custom.lang)
        custom.phrases = PhraseList(
            custom, listed, read_arpa(lm, custom.lang.words) if lm else None, tolerance
        )
    return custom


def phrases_of(system: System) -> PhraseList | None:
    """The phrases to which a system is limited, if it is."""
    return system.phrases if isinstance(system, CustomSystem) else None


def recogniser_for(system: System, checks_text: bool = False) -> Recogniser:
    """The recogniser that can search the system's graph."""
    phrases = phrases_of(system)
    return PhraseRecogniser(system, phrases, checks_text) if phrases else Recogniser(system, checks_text)
