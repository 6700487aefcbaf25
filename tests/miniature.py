"""Miniatures of the licensed corpora: synthetic speech in their layouts and file formats.

python tests/miniature.py wsj|aurora4 DIR
spkadapt prepare-corpus --cmudict=DIR/cmudict.dict wsj|aurora4 DIR OUT
"""

import argparse
import gzip
import tempfile
from pathlib import Path

import numpy as np
import packing
from scipy.signal import lfilter

from spkadapt.corpora.ngram import kneser_ney, write_arpa
from spkadapt.corpora.sounds import CONSONANTS
from spkadapt.corpora.synthesiser import speak
from spkadapt.corpora.task import PHONES_OF, draw_sentences
from spkadapt.corpora.voices import draw_voice

# How the transcribers mark up a sentence's first two words.
_MARKUP = ("{} {}", "[loud_breath] {} {}", "{} . {}", "<{}> [<door_slam] {}", "[ring/] {} {} [/ring]")
_PROSE = "The format is:\n\n\\data\\\nngram 1=nr\n\n\\1-grams:\np_1 wd_1 bo_wt_1\n\n\\end\\\n\n"
_WSJ0_DOC = "LDC93S6B/11-13.1/wsj0/doc"
_DIGITS = "0123456789abcdefghijklmnopqrstuvwxyz"


class Tree:
    """A growing miniature. `spoken` holds the true words of each utterance."""

    def __init__(self, root):
        self.root, self.rng = Path(root), np.random.default_rng(0)
        self.voices, self.spoken = {}, {}

    def write(self, name, content):
        # This disc was pressed with its names in upper case.
        head, disc, tail = name.partition("13-16.1")
        path = self.root / (head + disc + tail.upper())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(
            content if isinstance(content, bytes) else "".join(f"{x}\n" for x in content).encode()
        )

    def read_aloud(self, session, count, transcript, long=False):
        """Samples by key, with their transcript written as a .dot or .lsn file."""
        speaker = session[:3]
        if speaker not in self.voices:
            self.voices[speaker] = draw_voice(self.rng, len(self.voices))
        recordings, lines = {}, []
        for place in range(count):
            key, clauses = f"{session}0{_DIGITS[place + 1]}", 1 + long * (place % 4)
            words = self.spoken[key] = _sentence(self.rng, clauses)
            samples = speak([PHONES_OF[word] for word in words], self.voices[speaker], self.rng)
            recordings[key] = _pcm(samples)
            marked = _MARKUP[place % len(_MARKUP)].format(words[0].title(), words[1].lower())
            detailed = f"{marked} {' '.join(words[2:]).lower()} ({key})"
            lines.append(detailed if transcript.endswith("dot") else f"{' '.join(words)} ({key.upper()})")
        self.write(transcript, lines)
        return recordings

    def write_documents(self, folder):
        """The language models and genders, and a dictionary in the style of CMUdict."""
        text = [_sentence(self.rng, 1 + place % 2) for place in range(3000)]
        models = (("tcb20onp.z", 3, ["<UNK>"]), ("bcb20onp.z", 2, ["<UNK>"]), ("bcb05cnp.z", 2, []))
        for name, order, unknown in (*models, ("tcb05cnp.gz", 3, [])):
            with tempfile.NamedTemporaryFile() as file:
                write_arpa(file.name, kneser_ney(text, [*PHONES_OF, *unknown], order))
                model = _PROSE.encode() + Path(file.name).read_bytes()
            packed = packing.compress(model) if name.endswith(".z") else gzip.compress(model, mtime=0)
            self.write(f"{folder}/lng_modl/base_lm/{name}", packed)
        genders = [f"{name.upper()}  {voice.gender.upper()}" for name, voice in self.voices.items()]
        self.write(f"{folder}/spkrinfo.txt", ["; Speaker  Gender", "---  ---", *genders])
        entries = [
            " ".join([word.lower(), *(phone + "1" * (phone not in CONSONANTS) for phone in phones)])
            for word, phones in PHONES_OF.items()
        ]
        self.write("cmudict.dict", sorted([*entries, "the(2) DH IY0", "unused AH0 N Y UW1 Z D # never said"]))


def _sentence(rng, clauses):
    return [word for clause in draw_sentences(rng, clauses) for word in clause]


def _pcm(samples):
    return np.clip(np.rint(samples), -32768, 32767).astype(np.int16)


def _names(prefix, count):
    return [prefix + digit for digit in _DIGITS[:count]]


def wsj(root, speakers=10, utterances=10, test_speakers=2, test_utterances=4):
    """WSJ0 and WSJ1, each with `speakers` training speakers."""
    tree = Tree(root)

    def record(disc, folder, sessions, count, listed_disc=None, kind="dot"):
        """Write audio and transcripts, and return the lines of their index."""
        lines = [";; Index of synthetic speech", ";;"]
        place = f"{'LDC93S6B' if disc.startswith('11') else 'LDC94S13B'}/{disc}"
        for session in sessions:
            home = f"{folder}/{session[:3]}"
            transcript = f"{place}/{home}/{session}00.{kind}"
            for key, samples in tree.read_aloud(session, count, transcript, "si_tr" not in folder).items():
                packed = packing.shortened_sphere(samples, 1 if disc.startswith("11") else 2)
                tree.write(f"{place}/{home}/{key}.wv1", packed)
                lines.append(f"{(listed_disc or disc).replace('-', '_').replace('.', '_')}:{home}/{key}.wv1")
        return lines

    short = record("11-1.1", "wsj0/si_tr_s", [f"{s}c02" for s in _names("01", speakers)], utterances)
    tree.write(
        f"{_WSJ0_DOC}/indices/train/tr_s_wv1.ndx", short + record("11-2.1", "wsj0/si_tr_s", ["401c02"], 1)
    )
    more = record("13-1.1", "wsj1/si_tr_s", [f"{s}c02" for s in _names("46", speakers)], utterances)
    tree.write("LDC94S13B/13-34.1/wsj1/doc/indices/si_tr_s.ndx", more)
    for size, hub, session in (("05", "h2", "c02"), ("20", "h1", "c03")):
        nov92, dev93, nov93 = ([s + session for s in _names(p, test_speakers)] for p in ("44", "4k", "4o"))
        lines = record("11-14.1", f"wsj0/si_et_{size}", nov92, test_utterances)
        tree.write(f"{_WSJ0_DOC}/indices/test/nvp/si_et_{size}.ndx", [x.removesuffix(".wv1") for x in lines])
        lines = record("13-16.1", f"wsj1/si_dt_{size}", dev93, test_utterances)
        tree.write(f"LDC94S13B/13-34.1/wsj1/doc/indices/{hub}_p0.ndx", lines)
        # Nov93's index names the wrong disc.
        lines = record("13-33.1", f"wsj1/si_et_{hub}", nov93, test_utterances, "13-32.1", "lsn")
        tree.write(f"LDC94S13B/13-32.1/wsj1/doc/indices/wsj1/eval/{hub}_p0.ndx", lines)
    tree.write_documents(_WSJ0_DOC)
    return tree


def _corrupted(samples, condition, snr, rng):
    """Conditions 0 to 6 are clean and six noises; 7 to 13 are the same through another microphone."""
    microphone, noise = divmod(condition, 7)
    signal = lfilter([0.6, 0.3], [1, -0.3], samples) if microphone else samples.astype(float)
    if noise:
        hum = lfilter([1], [1, -np.cos(noise / 4)], rng.standard_normal(len(signal)))
        signal = signal + hum * signal.std() / hum.std() * 10 ** (-rng.uniform(*snr) / 20)
    return _pcm(signal)


def aurora4(root, speakers=16, utterances=10, test_speakers=2, test_utterances=3):
    """Aurora4's headerless big-endian audio and its lists, with the parts of WSJ0 that hold its words."""
    tree = Tree(root)

    def read(folder, prefix, people, count):
        homes = {f"{s}c02": f"LDC93S6B/{folder}/{s}/{s}c0200.dot" for s in _names(prefix, people)}
        return {
            k: x for session, dot in homes.items() for k, x in tree.read_aloud(session, count, dot).items()
        }

    def store(listing, folder, recordings, conditions, snr, unlisted=""):
        lines = []
        for place, (key, samples) in enumerate(recordings.items()):
            condition = conditions[place % len(conditions)]
            lines.append(f"{folder}/{key[:3]}_16k/{key}.wv{1 + condition // 7}")
            audio = _corrupted(samples, condition, snr, tree.rng)
            tree.write(f"aurora4/{unlisted}{lines[-1]}", audio.astype(">i2").tobytes())
        tree.write(f"aurora4/lists/{listing}_16k.list", lines)

    train = read("11-1.1/wsj0/si_tr_s", "01", speakers, utterances)
    store("training_clean_sennh", "train_clean_16k", train, [0], (10, 20))
    store("training_multinoise_sennh", "train_multinoise_16k", train, [0, 1, 2, 3, 0, 4, 5, 6], (10, 20))
    store("training_multicondition", "train_multi_16k", train, range(14), (10, 20))
    test = read("11-14.1/wsj0/si_et_05", "44", test_speakers, test_utterances)
    development = read("11-6.1/wsj0/si_dt_05", "05", test_speakers, test_utterances)
    for condition in range(14):
        number = f"{condition + 1:02d}"
        store(f"test{number}_0330", f"test_{number}_16k", test, [condition], (5, 15))
        # The development lists leave out the top folder.
        folder, top = f"devtest_{number}_16k", f"devtest{number}_16k/"
        store(f"devtest{number}_0330", folder, development, [condition], (5, 15), top)
    tree.write_documents(_WSJ0_DOC)
    return tree


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", choices=["wsj", "aurora4"])
    parser.add_argument("directory", type=Path)
    arguments = parser.parse_args()
    {"wsj": wsj, "aurora4": aurora4}[arguments.corpus](arguments.directory)
