"""Tiny copies of the free corpora, in their published layouts."""

import tarfile

import numpy as np
import soundfile


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else "".join(f"{x}\n" for x in content).encode())
    return path


def tone(path, seconds=0.1, hertz=440, rate=16000, channels=1, **details):
    path.parent.mkdir(parents=True, exist_ok=True)
    wave = 0.3 * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate)
    soundfile.write(path, np.tile(wave[:, None], channels), rate, **details)
    return path


def an4_tree(root):
    people = {"train": ["faaa", "fbbb", "maaa", "maaa2"], "test": ["fccc", "mccc"]}
    for part, folder in (("train", "an4_clstk"), ("test", "an4test_clstk")):
        names = [(speaker, f"cen{n}-{speaker}-b") for speaker in people[part] for n in range(1, 9)]
        form = "<s> A GO </s> ({})" if part == "train" else "GO ({})"
        put(root / f"etc/an4_{part}.fileids", [f"{folder}/{speaker}/{name}" for speaker, name in names])
        put(root / f"etc/an4_{part}.transcription", [form.format(name) for _, name in names])
        for speaker, name in names:
            tone(root / f"wav/{folder}/{speaker}/{name}.wav")
    put(root / "etc/an4.dic", ["A      AH", "A(2)   EY", "GO     G OW"])
    unigrams = ["-0.5 </s>", "-99 <s>", "-0.5 A", "-0.5 GO"]
    put(root / "etc/an4.lm", ["Some prose.", "\\data\\", "ngram 1=4", "\\1-grams:", *unigrams, "\\end\\"])
    return root


def speechocean_tree(root):
    """Each speaker is a tone of ten times their number in Hz."""
    people = {
        "train": {"0020": (6, "m"), "0030": (25, "f"), "0050": (30, "m")},
        "test": {"0101": (20, "m"), "0102": (7, "m"), "0103": (7, "f"), "0104": (10, "f"), "0105": (7, "m")},
    }
    for part, speakers in people.items():
        keys = {f"0{speaker}{n:04d}": speaker for speaker in speakers for n in range(1, 21)}
        for key, speaker in keys.items():
            tone(root / f"WAVE/SPEAKER{speaker}/{key}.WAV", hertz=10 * int(speaker), format="WAV")
        put(root / part / "wav.scp", [f"{key}\tWAVE/SPEAKER{s}/{key}.WAV" for key, s in keys.items()])
        put(root / part / "utt2spk", [f"{key} {speaker}" for key, speaker in keys.items()])
        put(root / part / "text", [f"{key}\t{'WE CALL' if part == 'train' else 'BEAR'}" for key in keys])
        put(root / part / "spk2age", [f"{speaker}\t{age}" for speaker, (age, _) in speakers.items()])
        put(root / part / "spk2gender", [f"{speaker}\t{sex}" for speaker, (_, sex) in speakers.items()])
    put(root / "resource/lexicon.txt", ["BEAR\tB EH0 R", "CALL\tK AO0 L", "WE\tW IY0", "WE\tW IY1"])
    return root


def librispeech_tree(
    root, parts=("train-clean-5", "train-clean-100", "dev-other", "dev-clean", "test-clean")
):
    """A test speaker's utterance n lasts 2 + 0.5 n seconds."""
    speakers = {
        "train-clean-5": [1],
        "train-clean-100": [1, 2],
        "dev-other": [3],
        "dev-clean": [4],
        "test-clean": [10, 20, 100, 101],
    }
    for part in parts:
        for speaker in speakers[part]:
            keys = [f"{speaker}-7-{n:04d}" for n in range(7 if part == "test-clean" else 2)]
            put(root / f"{part}/{speaker}/7/{speaker}-7.trans.txt", [f"{key} GO DON'T" for key in keys])
            for n, key in enumerate(keys):
                tone(root / f"{part}/{speaker}/7/{key}.flac", 2 + 0.5 * n if part == "test-clean" else 0.1)
    rows = {
        f"{n:<4} | {'F' if n > 10 else 'M'} | part | 8.0 | |A|Reader" for s in speakers.values() for n in s
    }
    put(root / "SPEAKERS.TXT", [";ID  |SEX| SUBSET |MINUTES| NAME", *sorted(rows)])
    return root


def blanket_sounds(root):
    for number, name in enumerate(["city", "coffee-shop", "train", "rain", "wind"], 1):
        tone(root / f"{name}.ogg", 2, 1000 * number, 22050, 2)
    return root


def archive(folder, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, "w:gz") as tar:
        tar.add(folder, folder.name)
    return path
