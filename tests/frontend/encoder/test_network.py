"""The encoder against a slow literal version and the reference implementation, and its gradients."""

import numpy as np
import pytest
from encoders import WIDTH, random_tensors
from scipy import signal, special

from spkadapt.frontend.encoder.network import Network
from spkadapt.frontend.encoder.pretrained import pretrained_weights, shapes
from spkadapt.frontend.encoder.spectrogram import log_mel
from spkadapt.io.audio.recording import read_audio


def literal_encoder(tensors, spectrogram, blocks):
    """Section 2.2 of Whisper's paper, in 64 bits."""

    def get(name):
        return tensors.get(f"model.encoder.{name}", np.zeros(1)).astype(np.float64)

    def gelu(x):
        return x * special.ndtr(x)

    def convolved(name, x, stride):
        x = np.pad(x, ((1, 1), (0, 0)))
        frames = [
            np.einsum("oik,ki", get(f"{name}.weight"), x[t : t + 3]) for t in range(0, len(x) - 2, stride)
        ]
        return gelu(np.array(frames) + get(f"{name}.bias"))

    def standard(x):
        return (x - x.mean(axis=1, keepdims=True)) / np.sqrt(x.var(axis=1, keepdims=True) + 1e-5)

    def layer(name, x):
        weight = get(f"{name}.weight")
        return (x @ weight.T if weight.ndim == 2 else standard(x) * weight) + get(f"{name}.bias")

    x, outputs = convolved("conv2", convolved("conv1", spectrogram, 1), 2), []
    x += get("embed_positions.weight")[: len(x)]
    for name in (f"layers.{block}" for block in range(max(blocks))):
        normed = layer(f"{name}.self_attn_layer_norm", x)
        split = (
            np.hsplit(layer(f"{name}.self_attn.{part}_proj", normed), x.shape[1] // 64) for part in "qkv"
        )
        heads = [special.softmax(q @ k.T / 8, axis=1) @ v for q, k, v in zip(*split)]
        x = x + layer(f"{name}.self_attn.out_proj", np.hstack(heads))
        x = x + layer(f"{name}.fc2", gelu(layer(f"{name}.fc1", layer(f"{name}.final_layer_norm", x))))
        outputs.append(standard(x))
    return np.hstack([outputs[block - 1] for block in blocks])


@pytest.mark.parametrize("frames", [1, 2, 37, 128])
def test_it_agrees_with_a_literal_version(stand_in, rng, frames):
    spectrogram = rng.normal(0, 0.5, (frames, 80)).astype(np.float32)
    ours = Network(pretrained_weights("whisper-tiny", 3), [1, 3], {}).run(spectrogram)
    np.testing.assert_allclose(ours, literal_encoder(random_tensors(), spectrogram, [1, 3]), atol=3e-3)


def test_the_spectrogram_agrees_with_a_literal_version(rng):
    samples = rng.normal(0, 1000, 1700).astype(np.float32)
    mels = np.linspace(0, 15 + 27 * np.log(8) / np.log(6.4), 82)
    edges = [mel * 200 / 3 if mel < 15 else 1000 * 6.4 ** ((mel - 15) / 27) for mel in mels]
    bank = [
        np.interp(40 * np.arange(201), edges[b : b + 3], [0, 2 / (edges[b + 2] - edges[b]), 0])
        for b in range(80)
    ]
    padded, window = np.pad(samples / 32768, 200, "reflect"), signal.get_window("hann", 400)
    power = [np.abs(np.fft.rfft(padded[160 * t : 160 * t + 400] * window)) ** 2 for t in range(10)]
    np.testing.assert_allclose(log_mel(samples), (np.log10(power @ np.transpose(bank)) + 4) / 4, atol=1e-4)


def test_it_agrees_with_the_reference_implementation(neural, reading):
    torch, transformers = pytest.importorskip("torch"), pytest.importorskip("transformers")
    samples = np.resize(read_audio(reading[1].audio).channel(0), 30 * 16000)
    theirs = transformers.WhisperFeatureExtractor()(samples / 32768, sampling_rate=16000, return_tensors="pt")
    np.testing.assert_allclose(log_mel(samples), theirs.input_features[0].T, atol=1e-3)
    with torch.no_grad():
        encoder = transformers.WhisperModel.from_pretrained("openai/whisper-base").encoder
        states = encoder(theirs.input_features, output_hidden_states=True).hidden_states
    expected = np.hstack([torch.layer_norm(states[block][0], [512]) for block in (3, 4)])
    ours = Network(pretrained_weights("whisper-base", 4), [3, 4], {}).run(log_mel(samples))
    assert np.sqrt(np.square(ours - expected).mean()) < 2e-3


def random_tuning(rng, weights):
    sizes = {name: vector.shape for name, vector in weights.items() if vector.ndim == 1}
    for name, (outputs, inputs) in shapes("whisper-tiny", 2).items():
        sizes |= {f"{name}.up": (outputs, 3), f"{name}.down": (3, inputs)}
    sizes |= {"hidden": (32, 2 * WIDTH), "hidden.bias": (32,), "output": (10, 96), "output.bias": (10,)}
    return {name: rng.normal(0, 0.08, size).astype(np.float32) for name, size in sizes.items()}


def test_every_gradient_is_the_slope(stand_in, rng):
    weights, spectrogram = pretrained_weights("whisper-tiny", 2), rng.normal(0, 0.5, (21, 80)).astype("f4")
    tuning, errors = random_tuning(rng, weights), rng.standard_normal((21, 5), np.float32)
    features, pullback = Network(weights, [1, 2], tuning).differentiate(spectrogram, of_matrices=True)
    np.testing.assert_allclose(features, Network(weights, [1, 2], tuning).run(spectrogram), atol=1e-3)
    gradients = pullback(errors.copy())
    assert gradients.keys() == tuning.keys()
    for name, gradient in gradients.items():
        step = 0.2 * gradient / np.vdot(gradient, gradient)  # Which should raise the sum by 0.2.
        above, below = (
            np.vdot(Network(weights, [1, 2], tuning | {name: tuning[name] + way}).run(spectrogram), errors)
            for way in (step, -step)
        )
        assert above - below == pytest.approx(0.4, rel=0.05), name
