from pathlib import Path

import numpy as np
import pytest
import toy
from commands import spk, table

from spkadapt import read_data_dir
from spkadapt.io.audio.recording import read_audio, resample, write_audio
from spkadapt.io.fst.lattice import END, LATTICE, Lattice
from spkadapt.model.scoring import GmmScorer
from spkadapt.search.acoustic_rescoring import acoustically_rescored
from spkadapt.search.paths import arc_costs, lattice_best_path


def test_arcs_get_the_likelihoods_of_their_frames(rng):
    model, spans = toy.model(rng), [(0, 1, 0, 70), (0, 1, 0, 70), (0, 2, 0, 140), (1, 2, 70, 140)]
    features = rng.standard_normal((140, model.dim)).astype("f4")
    ids = [rng.integers(1, model.transitions.num_ids, end - start).astype("i4") for *_, start, end in spans]
    rows = [(a, b, 1, 0.5, 0.0, one.tobytes()) for (a, b, *_), one in zip(spans, ids)]
    lattice = acoustically_rescored(
        Lattice.from_rows(0, [*rows, (2, END, 0, 0.0, 0.0, b"")]),
        model.transitions,
        GmmScorer(model),
        features,
    )
    scores, pdfs = GmmScorer(model).log_likelihoods(features), model.transitions.table.pdf
    expected = [-scores[np.arange(start, end), pdfs[one]].sum() for (*_, start, end), one in zip(spans, ids)]
    np.testing.assert_allclose(lattice.acoustic_costs, [*expected, 0], rtol=1e-5)


def test_refining_a_poor_profile_fits_the_utterances_better(studio):
    spk("enrol --method=fmllr-offset --max-seconds=0.01 system data/test_enrol1 poor")
    spk("enrol --method=map system data/test_enrol1 means")

    def decoded(options):
        line = f"transcribe --set=fmllr-offset.fmllr_min_count=10 {options} system data/test_enrol1"
        words = spk(line).out
        assert spk(f"{line} --lattices=ark:lat").out == words
        paths = (lattice_best_path(one, arc_costs(one, 0.0625)) for one in table("lat", LATTICE).values())
        return np.array([path.log_likelihood for path in paths])

    assert (decoded("--profiles=poor --refine=true") > decoded("--profiles=poor") + 1).all()
    np.testing.assert_array_equal(decoded("--profiles=means --refine=true"), decoded("--profiles=means"))


def test_self_adaptation_is_refined_as_a_profile_is(studio):
    def likelihoods(refine):
        options = f"--self-adaptation=unsupervised --method=fmllr-offset --refine={refine}"
        spk(f"transcribe {options} --lattices=ark:lat system data/test")
        paths = (lattice_best_path(one, arc_costs(one, 0.0625)) for one in table("lat", LATTICE).values())
        return np.array([path.log_likelihood for path in paths])

    assert np.median(likelihoods("true") - likelihoods("false")) > 1


@pytest.mark.parametrize("adaptation", ["--profiles=profiles", "--self-adaptation=unsupervised"])
def test_a_refining_system_still_gives_whole_phrases_and_refuses_other_speech(studio, adaptation):
    sentences = [" ".join(words) for words in read_data_dir("data/test").transcripts().values()]
    Path("phrases").write_text(f"{sentences[0]}\n")
    spk("enrol --method=fmllr-offset system data/test_enrol5 profiles")
    line = f"transcribe --phrases=phrases {adaptation} --method=fmllr-offset system data/test"
    refined = spk(f"{line} --refine=true").out
    said = [text.partition(" ")[2] for text in refined.splitlines()]
    assert sentences[0] in said and sum(map(bool, said)) < len(sentences) / 2
    assert refined == spk(f"{line} --refine=false").out


@pytest.mark.parametrize("distortion", ["narrow band", "noise compensation"])
def test_speech_with_a_model_of_its_own_is_refined_too(studio, distortion):
    utterances, system = read_data_dir("data/test").utterances[:3], "system"
    for one in utterances:
        samples = read_audio(one.audio).channel(0)
        rate = 8000 if distortion == "narrow band" else 16000
        write_audio(f"{one.key}.wav", resample(samples, 16000, rate), rate)
    if distortion == "noise compensation":
        spk("noise-weights-train --deviance=logmmse --num-clusters=2 --num-iters=1 data/test system noisy")
        system = "noisy"
    files = " ".join(f"{one.key}.wav" for one in utterances)
    spk(f"enrol --method=fmllr-offset --max-seconds=0.01 {system} {files} poor")

    def likelihoods(refine):
        options = f"--set=fmllr-offset.fmllr_min_count=10 --profiles=poor --refine={refine}"
        spk(f"transcribe {options} --lattices=ark:lat {system} {files}")
        paths = (lattice_best_path(one, arc_costs(one, 0.0625)) for one in table("lat", LATTICE).values())
        return np.array([path.log_likelihood for path in paths])

    assert (likelihoods("true") > likelihoods("false") + 1).all()
