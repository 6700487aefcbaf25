import numpy as np
import pytest

from spkadapt.core.errors import InputError
from spkadapt.core.tally import Tally
from spkadapt.frontend import transforms
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.pipeline import ContextOptions, FrontEnd
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.speech import CACHE, Speech
from spkadapt.io.audio.recording import write_audio
from spkadapt.io.data.datadir import Utterance, read_data_dir
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.kaldi.matrix import read_matrix
from spkadapt.io.kaldi.tables import read_table
from spkadapt.io.store.container import load, save


@pytest.fixture
def utterances(rng, tmp_path, monkeypatch):
    monkeypatch.delenv(CACHE, raising=False)
    for key, level in (("a", 100), ("b", 3000)):
        write_audio(tmp_path / key, rng.normal(0, level, 8000), 16000)
    return [Utterance(key, "s", str(tmp_path / key)) for key in "ab"]


def test_audio_to_final_features_is_kaldis(reference):
    matrix = read_matrix(reference / "model/final.mat")
    frames = matrix.shape[1] // 13 // 2
    context = ContextOptions(context="splice", left_context=frames, right_context=frames)
    front_end = FrontEnd(MelSource(FrameOptions(dither=0)), context=context, projection=matrix)
    found = Speech(front_end, read_data_dir(reference / "speaker").utterances, Tally()).features()
    for key, expected in read_table(f"ark:{reference}/speaker/feats.ark", MATRIX):
        np.testing.assert_allclose(found[key], expected, atol=0.01)


def test_one_matrix_does_deltas_and_projection(rng, tmp_path):
    projection, statics = rng.normal(size=(7, 40)).astype(np.float32), rng.normal(size=(20, 13))
    save(tmp_path / "a", FrontEnd(projection=projection))
    front_end, shift = load(tmp_path / "a", FrontEnd), rng.normal(size=13)
    expected = transforms.apply_transform(transforms.add_deltas(statics), projection)
    np.testing.assert_allclose(front_end.expand(statics), expected, atol=1e-4)
    np.testing.assert_allclose(
        front_end.expand(statics + shift), expected + front_end.static_shift() @ shift, atol=1e-4
    )
    with pytest.raises(InputError, match="39 dimensions"):
        FrontEnd(projection=projection[:, :30])
    with pytest.raises(InputError, match="limit is 4096"):
        FrontEnd(context=ContextOptions(delta_order=9, delta_window=99))


@pytest.mark.parametrize(
    ("cmvn", "each", "all_"), [("utterance", True, True), ("speaker", False, True), ("none", False, False)]
)
def test_what_the_mean_is_taken_over(utterances, cmvn, each, all_):
    found = Speech(FrontEnd(context=ContextOptions(cmvn)), utterances, Tally()).features()
    first, second = (one[:, 0].mean() for one in found.values())
    assert (abs(first) < 1e-3, abs(first + second) < 1e-3) == (each, all_)


def test_bad_audio_is_listed_and_the_rest_go_on(utterances, tmp_path):
    write_audio(tmp_path / "a", np.zeros(10), 16000)
    tally = Tally()
    speech = Speech(FrontEnd(), [*utterances, Utterance("c", "s", str(tmp_path / "none"))], tally)
    assert list(speech.features()) == list(speech.features(0.9)) == ["b"]
    assert list(tally.skipped) == ["a", "c"]


def test_the_cache_follows_audio_and_settings_and_survives_damage(rng, utterances, tmp_path, monkeypatch):
    def statics(front_end, warp=1.0):
        return Speech(front_end, utterances, Tally()).statics(warp)["a"]

    plain = FrontEnd()
    expected = statics(plain)
    monkeypatch.setenv(CACHE, str(tmp_path / "cache"))
    statics(plain)
    (file,) = (tmp_path / "cache").iterdir()
    with monkeypatch.context() as patch:
        patch.delattr(MelSource, "analyse")
        np.testing.assert_array_equal(statics(plain), expected)
    file.write_bytes(b"damaged")
    np.testing.assert_array_equal(statics(plain), expected)
    assert not np.allclose(statics(plain, 0.9), expected)
    assert not np.allclose(statics(FrontEnd(MelSource(FrameOptions(window_type="hamming")))), expected)
    write_audio(tmp_path / "a", rng.normal(0, 100, 4000), 16000)
    assert len(statics(plain)) == 23
    monkeypatch.setenv(CACHE, str(file / "cannot be made"))
    assert len(statics(plain)) == 23
