"""speechocean762: English read by Mandarin speakers, half of them children (Zhang et al., 2021)."""

from dataclasses import replace
from pathlib import Path

from spkadapt.core.parallel import map_ordered
from spkadapt.corpora.output import RATE, Sets, new_corpus
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.audio import read_audio, resample
from spkadapt.io.datadir import DataDir, Utterance, read_data_dir
from spkadapt.io.streams import read_bytes, write_bytes

SETS = ("train", "dev", "eval", "dev_enrol1", "dev_enrol5", "eval_enrol1", "eval_enrol5")


def prepare(source: Path, out: Path, threads: int = 1) -> Sets:
    """Make the data directories, lexicon and language model."""
    with new_corpus(out, source) as corpus:
        sets = {name: read_data_dir(source / name) for name in SETS}

        def decode(utterance: Utterance) -> Utterance:
            audio = read_audio(Path(utterance.audio))
            samples = resample(audio.channel(None), audio.rate, RATE)
            return replace(utterance, audio=corpus.add_audio(utterance.speaker, utterance.key, samples))

        distinct = {u.key: u for data in sets.values() for u in data.utterances}
        decoded = {u.key: u for u in map_ordered(decode, distinct.values(), threads)}
        corpus.add_sets(
            {n: DataDir([decoded[u.key] for u in d.utterances], d.facts) for n, d in sets.items()}
        )
        corpus.add_lexicon(read_lexicon(source / "lexicon.txt", strip_stress=True))
        write_bytes(corpus.folder / "lm.arpa", read_bytes(source / "lm.arpa"))
    return corpus.sets
