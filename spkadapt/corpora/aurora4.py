"""Aurora4: WSJ0's 5k task with added noise and second microphones. Its words come from WSJ0."""

import logging
from pathlib import Path, PurePosixPath

import numpy as np

from spkadapt.core.arrays import Array
from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.core.tally import Tally
from spkadapt.corpora import wsj_text
from spkadapt.corpora.discs import Discs
from spkadapt.corpora.output import RATE, Sets, new_corpus
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.audio.recording import decode_audio, resample
from spkadapt.io.data.datadir import DataDir, Utterance
from spkadapt.io.files.streams import read_bytes
from spkadapt.io.files.text import read_fields

log = logging.getLogger("spkadapt")
DEFAULT_LM = "bcb05cnp"
_CONDITIONS = range(1, 15)


def prepare(
    sources: list[Path],
    out: Path,
    cmudict: Path,
    lm: str = DEFAULT_LM,
    threads: int = 1,
    tally: Tally | None = None,
) -> Sets:
    """Make the data directories, lexicon and language model from the folders of Aurora4 and WSJ0.

    The audio has no headers, so it is copied into the output as WAV.
    """
    tally = tally or Tally()
    with new_corpus(out, *sources, cmudict) as corpus:
        discs, dictionary = Discs(sources), read_lexicon(cmudict, strip_stress=True)
        lists, model = _find_lists(discs), wsj_text.read_language_model(discs, lm)
        transcripts, facts = wsj_text.Transcripts(discs), {"spk2gender": wsj_text.read_genders(discs)}

        def copy(key: str, entry: str) -> Utterance:
            if (path := discs.find(entry)) is None:
                raise UtteranceError(f"{entry} is missing")
            words = transcripts.words(key[:8])
            return Utterance(key, key[:3], corpus.add_audio(key[:3], key, _read_samples(path)), words)

        for name, (listing, condition) in lists.items():
            entries = _read_list(listing, condition).items()
            data = DataDir([utterance for _, utterance in tally.run(copy, entries, threads)], facts)
            require(data.utterances, f"none of the audio that {listing} lists was found with a transcript")
            corpus.add_sets({name: data if name.startswith("train") else wsj_text.without_noises(data)})
        wsj_text.warn_of_genders(corpus.sets)
        wsj_text.add_language(corpus, model, dictionary)
    return corpus.sets


def _find_lists(discs: Discs) -> dict[str, tuple[Path, int]]:
    """Each set's list of files, and the number of its condition."""

    def needed(name: str) -> Path:
        if (path := discs.find(name)) is None:
            raise InputError(f"lists/{name} is not under {discs}; name the folder of Aurora4's 16 kHz data")
        return path

    lists = {"train_clean": (needed("training_clean_sennh_16k.list"), 0)}
    multi = discs.named("training_*nois*_16k.list")
    if not multi:
        multi = [needed("training_multicondition_16k.list")]
        log.warning("no multi-noise list was found, so train_multi is the multi-condition set")
    lists["train_multi"] = multi[0], 1
    for number in _CONDITIONS:
        lists[f"test{number:02d}"] = needed(f"test{number:02d}_0330_16k.list"), number - 1
        if development := discs.find(f"devtest{number:02d}_0330_16k.list"):
            lists[f"dev{number:02d}"] = development, number - 1
    return lists


def _read_list(listing: Path, condition: int) -> dict[str, str]:
    """Paths by key. As in Kaldi, a key is WSJ0's with one hexadecimal digit for the condition."""
    entries: dict[str, str] = {}
    for path in sorted(fields[0] for _, fields in read_fields(listing) if not fields[0].startswith(";")):
        # One sentence is listed for both microphones; the first is kept.
        entries.setdefault(f"{PurePosixPath(path).name[:8].lower()}{condition:x}", path)
    return entries


def _read_samples(path: Path) -> Array:
    data = read_bytes(path)
    if data.startswith((b"NIST_1A", b"RIFF")):
        audio = decode_audio(data, str(path))
        return resample(audio.channel(None), audio.rate, RATE)
    if not data or len(data) % 2:
        raise UtteranceError(f"{path} is empty or truncated")
    # The discs are big-endian, but copies get swapped. In the wrong order, speech is full-scale noise.
    readings = (np.frombuffer(data, order).astype(np.float32) for order in (">i2", "<i2"))
    return min(readings, key=lambda samples: float(np.abs(samples).mean()))
