"""A system with a list of phrases, another language model or extra words, and the same acoustics."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace

from spkadapt.adapt.chain import Chain
from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.graph.arpa import read_arpa
from spkadapt.graph.extra_words import ExtendedLang, read_extra_words
from spkadapt.graph.guessing import GuessedLang
from spkadapt.graph.lang import Lang
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.graph.phrases import PhraseGrammar, spoken_words
from spkadapt.io.files.streams import Location
from spkadapt.io.fst.transducer import Fst
from spkadapt.search.layout import SearchGraph
from spkadapt.system.directory.system import System
from spkadapt.system.recognise import language_graphs
from spkadapt.system.recognise.more_words import Mixture, graph_with_words
from spkadapt.system.recognise.own_text import OwnModel, WordSource, listed_words, pronounced
from spkadapt.system.recognise.phrase_search import Acceptance, PhraseList, PhraseRecogniser
from spkadapt.system.recognise.recogniser import Recogniser
from spkadapt.text.sentence_files import PhraseSource, read_templates, source_name
from spkadapt.text.templates import texts

log = logging.getLogger("spkadapt")
SystemSource = System | str | os.PathLike[str]
_ANY_SPEECH = 100.0  # From this tolerance on, no phrase is rejected unless that is asked for.


class CustomSystem(System):
    """`base` with the words of `lang`. It has the profiles of `base`, and recognises only what that does."""

    def __init__(self, base: System, lang: Lang) -> None:
        super().__init__(base.directory, base.settings)
        self.base, self.lang, self.phrases = base, lang, phrases_of(base)
        self.acoustics, self.unadapted = base.acoustics, base.unadapted

    def chain(self, name: str) -> Chain:
        """The chain of `base`."""
        return self.base.chain(name)

    @property
    def has_graph(self) -> bool:
        """Whether it can decode, and not only align."""
        return bool(self.phrases) or self.base.has_graph

    def read_graph(self) -> Fst:
        """HCLG, with the insertion penalty in its weights."""
        return self.search_graph.to_fst()

    @once
    def search_graph(self) -> SearchGraph:
        """It is built when first needed."""
        return self.phrases.graph if self.phrases else self._graph()

    def _graph(self) -> SearchGraph:
        return self.base.search_graph


class _OtherModel(CustomSystem):
    def __init__(self, base: System, lang: Lang, lm: Location) -> None:
        super().__init__(base, lang)
        self._lm = lm

    @property
    def has_graph(self) -> bool:
        return True

    def _graph(self) -> SearchGraph:
        return language_graphs.graph_of_model(self.base, self.lang, self._lm)


class _MoreWords(CustomSystem):
    lang: ExtendedLang

    def __init__(
        self, base: System, lang: ExtendedLang, favoured: Sequence[int] = (), mixture: Mixture | None = None
    ) -> None:
        super().__init__(base, lang)
        self.favoured, self.mixture = favoured, mixture

    def _graph(self) -> SearchGraph:
        return graph_with_words(self.base, self.lang, self.favoured, self.mixture)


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
    min_confidence: float | None = None,
    words: WordSource | None = None,
    lm_weight: float | None = None,
) -> System:
    """Give a system a list of phrases, another language model, or more words.

    Args:
        system: A `System`, or its directory or name.
        phrases: The only phrases to recognise: a list of strings, or a file with one a line. They may have
            alternatives, optional parts, ranges and slots.
        lm: An ARPA language model in place of the system's. With `phrases`, it says how likely each one is.
        lexicon: A dictionary file with more words or pronunciations.
        tolerance: By how much log-likelihood per frame speech may misfit a phrase and still be taken for it.
            By default it is the system's.
        min_confidence: The least confidence in each word of a phrase. By default it is the system's.
        words: Names and terms to favour, as a list or a file. Their pronunciations are guessed if need be.
        lm_weight: Mix `lm`, which may then be a plain text, with the system's model, and give it this share.

    Returns:
        A `System` with the same acoustic model, for which the profiles of `system` remain valid.

    Example:
        >>> utterance = spkadapt.read_data_dir("data/test").utterances[0]
        >>> orders = spkadapt.with_language("system", phrases=[" ".join(utterance.words), "pack the red pen"])
        >>> next(spkadapt.transcribe(orders, utterance.audio)).words == utterance.words
        True
    """
    base, sources = as_system(system), (phrases, lm, lexicon, words)
    require(lm_weight is None or lm is not None, "--lm-weight is only for --lm")
    if all(source is None for source in sources):
        return base
    require(not isinstance(base, CustomSystem), "give phrases, lm, lexicon and words together, in one call")
    require("" not in sources, "the name of a file of phrases, lm, lexicon or words is empty")
    require(lm_weight is None or 0 <= lm_weight <= 1, "the language model's weight must be from 0 to 1")
    entries = read_extra_words(lexicon, base.lang) if lexicon else []
    lang = ExtendedLang(base.lang, entries) if entries else base.lang
    if phrases is not None:
        require(
            words is None and lm_weight is None, "--words and --lm-weight are for free speech, not --phrases"
        )
        return _with_phrases(base, lang, phrases, lm, _acceptance(base, tolerance, min_confidence))
    if lm is not None and lm_weight in (None, 1):
        base, entries = _OtherModel(base, lang, lm), []
        if words is None:
            return base
    if words is not None:
        entries += _entries_of(listed_words(words, lang), lang, "the list")
    favoured = ExtendedLang(base.lang, entries)
    if lm is None or lm_weight is None or lm_weight in (0, 1):
        return _MoreWords(base, favoured, favoured.listed)
    model = OwnModel(lm, favoured)
    guesses = _entries_of(model.unknown_words(favoured), lang, os.fspath(lm))
    extended = ExtendedLang(base.lang, entries + guesses)
    return _MoreWords(base, extended, favoured.listed, Mixture(model.grammar(extended), lm_weight))


def _entries_of(words: list[str], lang: Lang, of_what: str) -> list[Pronunciation]:
    entries = pronounced(words, lang, of_what)
    if lost := sorted(set(words) - {entry.word for entry in entries}):
        log.warning(
            "%d word(s) of %s cannot be guessed, and are left out: %s", len(lost), of_what, " ".join(lost[:8])
        )
    return entries


def _acceptance(system: System, tolerance: float | None, min_confidence: float | None) -> Acceptance:
    usual = system.settings.thresholds
    tolerance = usual.tolerance if tolerance is None else tolerance
    if min_confidence is None:
        min_confidence = usual.min_confidence if tolerance < _ANY_SPEECH else 0.0
    require(0 <= tolerance <= 1000, "the tolerance must be from 0 to 1000")
    require(0 <= min_confidence <= 1, "the least confidence must be from 0 to 1")
    return Acceptance(tolerance, min_confidence)


def _with_phrases(
    base: System, lang: Lang, source: PhraseSource, lm: Location | None, acceptance: Acceptance
) -> System:
    listed, name = read_templates(source, lang.find_word), source_name(source)
    tokens = dict.fromkeys(token for one in listed for text in texts(one.node) for token in text.split())
    unknown = [word for token in tokens for word in spoken_words(token, lang) if not lang.find_word(word)]
    if unknown and base.settings.enrolment.guess_words and (guesses := pronounced(unknown, lang, name)):
        lang = GuessedLang(lang, guesses)
    custom, search = CustomSystem(base, lang), base.settings.search
    scale = search.acoustic_scale * base.settings.thresholds.phrase_weight
    custom.settings = replace(base.settings, search=replace(search, acoustic_scale=scale))
    grammar = PhraseGrammar(listed, lang, read_arpa(lm, lang.words) if lm else None, name)
    custom.phrases = PhraseList(custom, grammar, acceptance)
    return custom


def with_pronunciations(system: System, entries: list[Pronunciation]) -> System:
    """The system as it recognises one speaker, who says some words in these ways too."""
    if not entries:
        return system
    if isinstance(system, _MoreWords):
        lang = ExtendedLang(system.base.lang, system.lang.entries + entries)
        return _MoreWords(system.base, lang, system.favoured, system.mixture)
    if not (phrases := phrases_of(system)):
        return _MoreWords(system, ExtendedLang(system.lang, entries))
    custom = CustomSystem(system, ExtendedLang(system.lang, entries))
    custom.phrases = PhraseList(custom, phrases.grammar, phrases.acceptance)
    return custom


def phrases_of(system: System) -> PhraseList | None:
    """The phrases to which a system is limited, if it is."""
    return system.phrases if isinstance(system, CustomSystem) else None


def recogniser_for(system: System, checks_text: bool = False) -> Recogniser:
    """The recogniser that can search the system's graph."""
    phrases = phrases_of(system)
    return PhraseRecogniser(system, phrases, checks_text) if phrases else Recogniser(system, checks_text)
