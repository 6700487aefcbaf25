"""A generated model of the NMF paper's size, and long audio."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from hot_paths import SEARCH
from measure import command, show, timed

from spkadapt.core.arrays import offsets_of
from spkadapt.io.audio.recording import read_audio, write_audio
from spkadapt.io.data.datadir import read_recordings
from spkadapt.io.files.text import write_map
from spkadapt.io.kaldi.codecs import MATRIX, POSTERIOR, Posterior
from spkadapt.io.kaldi.tables import TableWriter
from spkadapt.io.store.container import stored_codec
from spkadapt.methods.speaker.nmf.factorise import Factorisation, SparseCounts
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.files import write_model
from spkadapt.model.stats import SpeakerStats
from spkadapt.model.topology import Topology
from spkadapt.model.tree import Tree

GAUSSIANS, STATES, A_STATE, SPEAKERS, DIM = 32754, 5967, 94, 284, 39
ENTRIES = STATES * A_STATE


def nmf():
    from sklearn.decomposition import non_negative_factorization

    rng = np.random.default_rng(0)
    rows = (np.flatnonzero(rng.random(ENTRIES) < 0.1) for _ in range(SPEAKERS))
    columns = [(own, rng.random(len(own), "f4") + 0.01) for own in rows]
    factors = Factorisation(SparseCounts.from_columns(columns, ENTRIES), offsets_of([A_STATE] * STATES), 10)
    factors.iterate(1)
    runs = [
        [timed(lambda count=count: factors.iterate(10, count)) / 10 for count in (1, 2)] for _ in range(5)
    ]
    (ours, on_two), dense = np.min(runs, axis=0), np.zeros((ENTRIES, SPEAKERS), "f4")
    for speaker, (own, counts) in enumerate(columns):
        dense[own, speaker] = counts

    def peer(iterations):
        start = {"W": factors.w.copy(), "H": factors.h.T.copy(), "init": "custom", "n_components": 10}
        with warnings.catch_warnings(action="ignore"):
            return timed(
                lambda: non_negative_factorization(
                    dense, **start, solver="mu", beta_loss=1, max_iter=iterations, tol=0
                )
            )

    show("One NMF update, 560898 x 284, a tenth non-zero", ours, "scikit-learn", (peer(5) - peer(1)) / 4)
    show("  on two threads", on_two, "one thread", ours)
    show("  4000 updates on two threads", timed(lambda: factors.iterate(4000, 2)))


def paper_model():
    rng, phones = np.random.default_rng(0), STATES // 3
    topology = Topology.standard(list(range(1, phones + 1)), [phones + 1])
    topology = Topology(topology.phones[:1], topology.hmms[:1])
    transitions = Tree.monophone(topology, [[phone] for phone in topology.hmm_of]).transitions(topology)
    members = (np.arange(STATES)[:, None] * GAUSSIANS // STATES + np.arange(A_STATE)) % GAUSSIANS
    means, weights = rng.standard_normal((GAUSSIANS, DIM), "f4"), np.full(ENTRIES, 1 / A_STATE, "f4")
    return AcousticModel(
        transitions,
        means,
        np.ones_like(means),
        offsets_of([A_STATE] * STATES),
        members.ravel().astype("i4"),
        weights,
    )


def write_dense_statistics():
    """The worst case for memory: every speaker uses every Gaussian, and a tenth of the weights."""
    rng, means = np.random.default_rng(0), paper_model().means
    counts, noise = np.full(GAUSSIANS, 3, "f4"), rng.standard_normal(means.shape, "f4")
    with TableWriter("ark:-", stored_codec(SpeakerStats)) as writer:
        for speaker in range(SPEAKERS):
            entries = np.flatnonzero(rng.random(ENTRIES) < 0.1).astype("i4")
            first = 3 * means + np.roll(noise, 97 * speaker, axis=0)
            everything = np.arange(GAUSSIANS, dtype="i4")
            writer.write(
                f"s{speaker}",
                SpeakerStats(entries, np.ones(len(entries), "f4"), everything, counts, first, first**2),
            )


def paper_size():
    model, rng = paper_model(), np.random.default_rng(1)
    write_model("big.mdl", model)
    with TableWriter("ark:feats", MATRIX) as features, TableWriter("ark:post", POSTERIOR) as posteriors:
        for speaker in range(SPEAKERS):
            ids = rng.integers(1, model.transitions.num_ids, 3000 if speaker else 300).astype("i4")
            chosen = model.members[model.offsets[model.transitions.pdfs_of(ids)]]
            features.write(f"s{speaker}", model.means[chosen] + rng.standard_normal((len(ids), DIM), "f4"))
            posteriors.write(f"s{speaker}", Posterior.certain(ids))
    Path("spk2utt").write_text("s0 s0\n")
    steps = {
        "Statistics of 284 speakers": "acc-speaker-stats big.mdl ark:feats ark:post ark:/dev/null",
        "NMF, 20 updates": "nmf-train --num-iters=20 big.mdl ark:- nmf",
        "Eigenvoices": "eigenvoice-train big.mdl ark:- voices",
        "Enrolment: statistics": "acc-speaker-stats --spk2utt=spk2utt big.mdl ark:feats ark:post ark:stats",
        "Enrolment: eigenvoices": "eigenvoice-est big.mdl voices ark:stats ark:a",
        "Enrolment: NMF": "nmf-est big.mdl nmf ark:stats ark:b",
    }
    for name, line in steps.items():
        source = (
            subprocess.Popen([sys.executable, __file__], stdout=subprocess.PIPE) if "ark:-" in line else None
        )
        cost = command(line, 2, source and source.stdout)
        show(f"At the paper's size: {name}", cost.gigabytes, f"in {cost.seconds:.0f} s", unit="GB")


def long_audio():
    recordings = read_recordings("exp/data/train/wav.scp")
    steps = (
        "compute-mfcc-feats scp:some.scp ark:1",
        "apply-cmvn ark:cmvn ark:1 ark:2",
        "splice-feats ark:2 ark:/dev/null",
    )
    for count in (250, 2500):
        write_map("some.scp", dict(list(recordings.items())[:count]))
        costs = [command(steps[0])]
        command("compute-cmvn-stats ark:1 ark:cmvn")
        for line, cost in zip(steps, costs + [command(step) for step in steps[1:]]):
            show(f"{line.split()[0]}, {count} utterances", cost.seconds, f"{cost.gigabytes:.3f} GB")
    for name, seconds in (("six minutes", 360), ("one hour", 3600)):
        parts = (read_audio(path).channel(0) for path in list(recordings.values())[:1200])
        write_audio("long.wav", np.concatenate(list(parts))[: 16000 * seconds], 16000)
        cost = command(f"transcribe {SEARCH} exp/system long.wav")
        show(f"transcribe, one recording of {name}", cost.seconds, f"{cost.gigabytes:.3f} GB")


if __name__ == "__main__":
    write_dense_statistics()
