"""Write a release's samples of our own formats: python tests/write_samples.py tests/formats/VERSION

They come from the commands themselves, run on a few seconds of generated noise with a toy language.
expected.json holds what each gave when it was written.
"""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import toy
from commands import spk
from samples import behaviour, sound

from spkadapt.frontend.options import FbankOptions
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.choice import with_pitch
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.stored import StoredSource
from spkadapt.io.audio.recording import write_audio
from spkadapt.io.store.container import save
from spkadapt.system.directory.packed import Packing

CHAINS = "vtln+sat+basis-fmllr+eigenvoice+nmf mllr-sat+mllr-diag+map fmllr-diag kev ekev rsw weight-subspace"
SIZES = "basis-fmllr.size eigenvoice.num-voices nmf.rank references.num-voices regression-tree.num-classes"
LEARN = " ".join(
    [*(f"--method={chain}" for chain in CHAINS.split()), *(f"--learn={size}=2" for size in SIZES.split())]
)
MFCC = "--num-ceps=3 --num-mel-bins=5 --frame-length=4"
STEPS = f"""
make-data-dir audio data
train-mono {MFCC} --delta-order=1 --num-gaussians=1 --num-iters=2 data lang mono
train-pool --gaussians-per-state=2 --num-iters=1 data mono pool
make-system pool lm.arpa plain
make-system pool lm.arpa out/system
learn-bases {LEARN} data out/system
make-system --max-ngrams=1 --rescore=true pool lm.arpa rescored
evaluate --method=si out/system data out/row.json
compute-power-spectra --frame-length=2 scp:data/wav.scp ark:power.ark
pheq-train ark:power.ark out/pheq.target
compute-mfcc-feats {MFCC} scp:data/wav.scp ark:mfcc.ark
add-deltas --delta-order=1 ark:mfcc.ark ark:feats.ark
compile-train-graphs --lang=lang pool/tree pool/final.mdl lang/L.fst ark:data/text ark:graphs.ark
gmm-align-compiled pool/final.mdl ark:graphs.ark ark:feats.ark ark:ali.ark
gmm-acc-stats-ali pool/final.mdl ark:feats.ark ark:ali.ark out/pool.acc
ali-to-post ark:ali.ark ark:post.ark
acc-speaker-stats --spk2utt=data/spk2utt pool/final.mdl ark:feats.ark ark:post.ark ark:out/stats.ark
add-noise --snr=10 --include-clean --keep-parallel data noises noisy
vts-train --num-gaussians=2 data plain vts
noise-weights-train --num-clusters=2 --num-iters=1 noisy plain frame-weights
noise-network-train --hidden=2 --num-iters=2 noisy frame-weights network
noise-tucker-train --speaker-rank=2 --noise-rank=2 noisy frame-weights tucker
noise-type-train noisy plain noise-types
train-g2p lang/lexicon.txt out/model.g2p
"""


def main(target):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        toy.lang(Path(), {"A": ["a"], "AB": ["a b"]}, position_dependent_phones=False)
        toy.write_arpa(Path("lm.arpa"), rng, ("A", "AB"))
        for name in ("out", "noises", *(f"audio/s{speaker}" for speaker in range(3))):
            Path(name).mkdir(parents=True)
        for speaker in range(3):
            write_audio(f"audio/s{speaker}/1.wav", sound(speaker), 16000)
            Path(f"audio/s{speaker}/1.txt").write_text("A AB A")
        write_audio("noises/hiss.wav", 100 * rng.standard_normal(32000), 16000)
        for step in STEPS.strip().splitlines():
            spk(step)
        for chain in CHAINS.split():
            spk(f"enrol --speaker=s0 --method={chain} out/system data out/{chain}.profiles")
        for name in ("vts", "frame-weights", "network", "tucker", "noise-types"):
            shutil.copyfile(f"{name}/compensation", f"out/{name}.compensation")
        shutil.copyfile("rescored/rescoring", "out/rescoring")
        save(Path("out/packing"), Packing())
        save(Path("out/compact"), {"reals": rng.random(4096, "f4"), "indices": np.arange(4096)}, compact=True)
        save(Path("out/filterbank.front-end"), FrontEnd(MelSource(bands=FbankOptions())))
        save(Path("out/pitch.front-end"), FrontEnd(with_pitch(MelSource())))
        save(Path("out/stored.front-end"), FrontEnd(StoredSource(columns=20)))
        Path("out/expected.json").write_text(json.dumps(behaviour(Path("out")), indent=1) + "\n")
        shutil.copytree("out", target)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
