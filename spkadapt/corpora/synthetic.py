"""A small corpus of synthetic voices, made from a seed, for trying the toolkit without any data."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spkadapt.core.options import Options, option
from spkadapt.core.parallel import map_ordered
from spkadapt.corpora.enrolment import ENROLLED, split_enrolment
from spkadapt.corpora.ngram import kneser_ney, write_arpa
from spkadapt.corpora.output import CorpusOutput, Sets, new_corpus
from spkadapt.corpora.synthesiser import speak
from spkadapt.corpora.task import LEXICON, PHONES_OF, draw_sentences
from spkadapt.corpora.voices import Voice, draw_voice
from spkadapt.io.data.datadir import DataDir, Utterance

_LM_SENTENCES = 10_000


@dataclass(frozen=True)
class SyntheticOptions(Options):
    """The sizes and the seed of a synthetic corpus."""

    train_speakers: int = option(60, "Training speakers.", low=1, high=9999)
    train_utterances: int = option(12, "Utterances of each training speaker.", low=1, high=990)
    test_speakers: int = option(16, "Test speakers.", low=1, high=9999)
    test_utterances: int = option(12, "Scored utterances of each, besides five to enrol.", low=1, high=990)
    seed: int = option(0, "Seed of the voices and sentences.", low=0)


def prepare(out: Path, options: SyntheticOptions | None = None, threads: int = 1) -> Sets:
    """Make train, test, test_enrol1 and test_enrol5, with a lexicon and a bigram model."""
    options = options or SyntheticOptions()
    with new_corpus(out) as corpus:
        seed, test_utterances = options.seed, options.test_utterances + ENROLLED
        train = _record(corpus, "train", options.train_speakers, options.train_utterances, seed, threads)
        test = _record(corpus, "test", options.test_speakers, test_utterances, seed, threads)
        corpus.add_sets({"train": train, **split_enrolment(test, "test")})
        corpus.add_lexicon(LEXICON)
        text = draw_sentences(np.random.default_rng(seed), _LM_SENTENCES)
        write_arpa(corpus.folder / "lm.arpa", kneser_ney(text, PHONES_OF, order=2))
    return corpus.sets


def _record(corpus: CorpusOutput, name: str, speakers: int, count: int, seed: int, threads: int) -> DataDir:
    def session(number: int) -> tuple[list[Utterance], Voice]:
        # A stream for each speaker, so that neither threads nor the other sizes change a voice.
        rng = np.random.default_rng([seed, 1 + (name == "test"), number])
        voice, speaker, spoken = draw_voice(rng, number), f"{name}{number + 1:04d}", []
        for place, words in enumerate(draw_sentences(rng, count), 1):
            key, samples = f"{speaker}-{place:03d}", speak([PHONES_OF[word] for word in words], voice, rng)
            spoken.append(Utterance(key, speaker, corpus.add_audio(speaker, key, samples), words))
        return spoken, voice

    utterances, genders, ages = [], {}, {}
    for spoken, voice in map_ordered(session, range(speakers), threads):
        utterances += spoken
        genders[spoken[0].speaker], ages[spoken[0].speaker] = voice.gender, str(voice.age)
    return DataDir(utterances, {"spk2gender": genders, "spk2age": ages})
