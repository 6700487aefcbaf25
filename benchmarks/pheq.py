"""Speed of the noise front ends on one core, in times real time by CPU time.

python benchmarks/pheq.py [DATA-DIR]

Without a data directory, the audio is synthetic speech in white noise. Each figure is the best of three
runs, from samples in memory to cepstra.
"""

import os

for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import sys  # noqa: E402
import time  # noqa: E402

import numpy as np  # noqa: E402

from spkadapt.frontend.denoise import NoiseOptions  # noqa: E402
from spkadapt.frontend.pheq import estimate_target  # noqa: E402
from spkadapt.frontend.sources.mel import MelSource  # noqa: E402
from spkadapt.io.audio.recording import Audio  # noqa: E402
from spkadapt.io.data.datadir import AudioReader, read_data_dir  # noqa: E402

CASES = (
    *(("none", "none"), ("pheq", "imcra"), ("pheq", "rangachari"), ("pheq", "none"), ("heq", "none")),
    *(("ss", "imcra"), ("mmse", "imcra"), ("logmmse", "imcra")),
)


def synthetic(count=40, seconds=3, rate=16000):
    rng, times = np.random.default_rng(0), np.arange(seconds * rate) / rate
    for pitch in rng.uniform(90, 250, count):
        voice = sum(np.sin(2 * np.pi * pitch * k * times) / k for k in range(1, 30))
        samples = 3000 * voice * np.maximum(np.sin(12 * times - 3), 0) ** 2 + rng.normal(0, 300, len(times))
        yield Audio(samples.astype(np.float32)[:, None], rate)


def cpu_seconds(source, utterances):
    start = time.process_time()
    for audio in utterances:
        source.statics([source.process(source.spectra(audio))])
    return time.process_time() - start


def main(directory=None):
    utterances = list(
        map(AudioReader().read, read_data_dir(directory).utterances) if directory else synthetic()
    )
    target = estimate_target(MelSource().spectra(audio).power for audio in utterances[:40])
    seconds = sum(audio.seconds for audio in utterances)
    print(f"{seconds:.0f} s of audio\n{'method':<10}{'tracker':<12}times real time")
    for method, tracker in CASES:
        source = MelSource(noise=NoiseOptions(method, tracker), target=target)
        best = min(cpu_seconds(source, utterances) for _ in range(3))
        print(f"{method:<10}{tracker:<12}{seconds / best:.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
