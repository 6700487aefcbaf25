"""Error rates on audio in everyday forms, and of the check of transcripts. It needs sox and ffmpeg.

python benchmarks/recordings.py forms exp/an4/system exp/an4/data/test
python benchmarks/recordings.py transcripts exp/speechocean/system exp/speechocean/data/eval_enrol5
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import logging
import logging.handlers
import shlex
import subprocess
import sys
import tempfile
from dataclasses import replace

import numpy as np

import spkadapt

FFMPEG = "ffmpeg -nostdin -loglevel error -i {0}"
MP3 = "-ar 44100 -q:a 2 -f mp3 -"
NOISE = "sox -R -n -r 16000 -b 16 {1}.wav synth 2 %s && sox {1}.wav {0} {1}.wav -t wav {1}"
FORMS = {
    "Clean": "cp {0} {1}",
    "2 s of zeros on each side": "sox -D {0} -t wav {1} pad 2 2",
    "2 s of faint hiss on each side": NOISE % "whitenoise vol 0.0005",
    "2 s of loud pink noise on each side": NOISE % "pinknoise vol 0.02",
    "MP3 from a pipe, 44.1 kHz": f"{FFMPEG} {MP3} > {{1}}",
    "Two MP3s joined": f"({FFMPEG} -t 0.1 {MP3}; {FFMPEG} -ss 0.1 {MP3}) > {{1}}",
    "m4a, 48 kHz": f"{FFMPEG} -ar 48000 -f ipod {{1}}",
    "WebM with Opus": f"{FFMPEG} -f webm {{1}}",
    "8 kHz": "sox -R {0} -r 8000 -t wav {1}",
    "8 kHz, upsampled": "sox -R {0} -r 8000 -t wav - | sox -R - -r 16000 -t wav {1}",
    "Telephone: 300-3400 Hz, mu-law": "sox -R {0} -r 8000 -e u-law -t wav {1} sinc 300-3400",
}


def wer(system, references, calls):
    words = {t.key: t.words for call in calls for t in spkadapt.transcribe(system, spkadapt.DataDir(call))}
    return spkadapt.count_errors(references, words, {"OH": "O"}).wer


def forms(system, data, folder):
    print(f"{'':<40}{'by speaker':>12}{'one by one':>12}")
    for number, (name, line) in enumerate(FORMS.items()):
        copies = [replace(u, audio=f"{folder}/{number}-{u.key}") for u in data.utterances]
        for original, copy in zip(data.utterances, copies):
            script = line.format(shlex.quote(original.audio), copy.audio)
            subprocess.run(script, shell=True, check=True, capture_output=True)
        rates = (wer(system, data.transcripts(), calls) for calls in ([copies], [[u] for u in copies]))
        print(f"{name:<40}" + "".join(f"{rate:12.2f}" for rate in rates), flush=True)
    subprocess.run(["sox", *(u.audio for u in data.utterances), f"{folder}/all.wav"], check=True)
    said = {"all": [word for utterance in data.utterances for word in utterance.words]}
    joined = wer(system, said, [[spkadapt.Utterance("all", "all", f"{folder}/all.wav")]])
    print(f"{'All in one file':<52}{joined:12.2f}")


def transcripts(system, data, _folder):
    """A wrong transcript is that of another utterance, with at most a quarter of the right words."""
    rng, warnings = np.random.default_rng(0), logging.handlers.BufferingHandler(10**6)
    logging.getLogger("spkadapt").addHandler(warnings)
    texts, wrong = list(data.transcripts().values()), []
    for utterance in data.utterances:
        others = [text for text in texts if len(set(text) & set(utterance.words)) <= len(utterance.words) / 4]
        wrong.append(replace(utterance, words=others[rng.integers(len(others))]))
    for name, utterances in (("Right", data.utterances), ("Wrong", wrong)):
        spkadapt.enrol(system, spkadapt.DataDir(utterances), "si")
        doubted = sum("--check-text" in record.getMessage() for record in warnings.buffer)
        print(f"{name} transcripts: {doubted} of {len(utterances)} were set aside")
        warnings.flush()


if __name__ == "__main__":
    logging.getLogger("spkadapt").addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as scratch:
        part = {"forms": forms, "transcripts": transcripts}[sys.argv[1]]
        part(spkadapt.System(sys.argv[2]), spkadapt.read_data_dir(sys.argv[3]), scratch)
