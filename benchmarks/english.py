"""Our systems beside PocketSphinx and Whisper on the same files: python benchmarks/english.py [options] DATA

Each loads its model once, and then takes one whole file at a time on one core. PocketSphinx runs at its
defaults, and Whisper through faster-whisper, in 8 bits and greedily. Whisper's numbers are spelt out, and its
letter case and punctuation are not scored. Times are CPU time, loading included, with our caches filled.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ["SPKADAPT_FEATURE_CACHE"] = ""

import argparse
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

import spkadapt
from spkadapt.evaluate.wer import relative_gain
from spkadapt.io.audio.recording import resample
from spkadapt.io.data.datadir import AudioReader

RATE = 16000


def samples_of(utterance):
    audio = AudioReader().read(utterance)
    return np.clip(np.rint(resample(audio.channel(None), audio.rate, RATE)), -32768, 32767)


def on_telephone(data, folder):
    """Copies of the files at 300-3400 Hz, as 8 kHz mu-law."""
    taps, copies = signal.firwin(255, (300, 3400), pass_zero=False, fs=RATE), []
    for number, utterance in enumerate(data.utterances):
        narrow = signal.oaconvolve(samples_of(utterance), taps, "same")[::2] / 32768
        soundfile.write(path := f"{folder}/{number}.wav", narrow.clip(-1, 1), RATE // 2, "ULAW")
        copies.append(replace(utterance, audio=path, start=0.0, end=None, channel=None))
    return spkadapt.DataDir(copies)


def whisper(data, name, lang):
    from faster_whisper import WhisperModel

    model = WhisperModel(name, device="cpu", compute_type="int8", cpu_threads=1)
    for utterance in data.utterances:
        samples = (samples_of(utterance) / 32768).astype(np.float32)
        segments, _ = model.transcribe(samples, language="en", beam_size=1, temperature=0)
        yield utterance.key, lang.lexicon_words(" ".join(segment.text for segment in segments).split())


def sphinx(data):
    import pocketsphinx

    decoder = pocketsphinx.Decoder(samprate=RATE, loglevel="FATAL")
    for utterance in data.utterances:
        decoder.start_utt()
        decoder.process_raw(samples_of(utterance).astype("<i2").tobytes(), full_utt=True)
        decoder.end_utt()
        yield utterance.key, decoder.hyp().hypstr.split() if decoder.hyp() else []


def ours(data, name, enrolment=None, is_control=False):
    """Enrolment is part of the time. In a control, each speaker has the next one's profile."""
    system = spkadapt.System.load(name)
    profiles = enrolment and spkadapt.enrol(system, enrolment.of_speakers(data.by_speaker()))
    if is_control:
        first, *others = profiles.values()
        profiles = dict(zip(profiles, [*others, first]))
    for utterance in data.without_text().utterances:
        for transcript in spkadapt.transcribe(system, spkadapt.DataDir([utterance]), profiles):
            yield transcript.key, transcript.words


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--system", action="append", help="by default, english")
    parser.add_argument("--whisper", metavar="MODEL", help="adds a row: tiny, or a folder of CTranslate2's")
    parser.add_argument("--telephone", action="store_true", help="put the files through a telephone's band")
    parser.add_argument("--enrol", type=Path, action="append", default=[], help="adds a row of ours")
    parser.add_argument("--control", action="store_true", help="adds rows with another speaker's profile")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every N-th utterance")
    parser.add_argument("--only", choices=["pocketsphinx", "whisper", "spkadapt"], nargs="+")
    parser.add_argument("--equivalent", action="append", default=[], metavar="WORD=WORD")
    arguments = parser.parse_args()
    data = spkadapt.DataDir(spkadapt.read_data_dir(arguments.data).utterances[:: arguments.every])
    data = on_telephone(data, scratch) if arguments.telephone else data
    references, wanted = data.transcripts(), arguments.only or ["pocketsphinx", "whisper", "spkadapt"]
    equivalents = dict(pair.lower().split("=") for pair in arguments.equivalent)
    seconds = sum(AudioReader().read(utterance).seconds for utterance in data.utterances)
    runs = {"PocketSphinx": sphinx(data)} if "pocketsphinx" in wanted else {}
    if arguments.whisper and "whisper" in wanted:
        runs["Whisper"] = whisper(data, arguments.whisper, spkadapt.System.load("english").lang)
    for system in (arguments.system or ["english"]) if "spkadapt" in wanted else []:
        list(ours(spkadapt.DataDir(data.utterances[:1]), system))  # Fills the caches.
        runs[system] = ours(data, system)
        for folder in arguments.enrol:
            enrolment = spkadapt.read_data_dir(folder)
            runs[f"{system}, {folder.name}"] = ours(data, system, enrolment)
            if arguments.control:
                runs[f"{system}, {folder.name}, control"] = ours(data, system, enrolment, is_control=True)
    print(f"{len(references)} files, {seconds:.0f} s, {sum(map(len, references.values()))} words")
    print(f"{'':<38}{'WER':>7}{'errors':>8}{'CPU s':>8}{'real time':>11}  gain % (95% interval)")
    unadapted = {}
    for name, run in runs.items():
        start, hypotheses = time.process_time(), {key: [] for key in references}
        hypotheses.update(run)
        cpu, errors = time.process_time() - start, spkadapt.count_errors(references, hypotheses, equivalents)
        before = unadapted.setdefault(name.partition(", ")[0], errors)
        gain = (
            "" if before is errors else "  {:.1f} ({:.1f} to {:.1f})".format(*relative_gain(before, errors))
        )
        print(
            f"{name:<38}{errors.wer:7.2f}{errors.errors:8}{cpu:8.1f}{cpu / seconds:11.4f}{gain}", flush=True
        )


if __name__ == "__main__":
    try:
        with tempfile.TemporaryDirectory() as folder:
            main(folder)
    except spkadapt.SpkadaptError as error:
        sys.exit(str(error))
