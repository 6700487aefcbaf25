"""The encoder of english-neural beside onnxruntime and CTranslate2: python benchmarks/encoder.py AUDIO

All run its pretrained blocks, without our tuning and head, on one core and on the first 10 s of AUDIO.
A peer that is not installed is left out: one needs onnx and onnxruntime, the other ctranslate2 and
transformers with PyTorch.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import importlib
import itertools
import sys
import tempfile
import time

import numpy as np

import spkadapt
from spkadapt.frontend.encoder.network import Network
from spkadapt.frontend.encoder.pretrained import HEAD_WIDTH, RELEASES, pretrained_weights
from spkadapt.frontend.sources.encoder import spectrogram_of
from spkadapt.io.audio.recording import read_audio, resample

FRAMES, RUNS = 1000, 15


def onnx_model(weights, blocks):
    from onnx import TensorProto, helper, numpy_helper

    nodes, constants, names, width = [], [], map(str, itertools.count()), len(weights["conv1"])

    def node(operation, *inputs, outputs=1, **attributes):
        arrays = {next(names): one for one in inputs}
        constants.extend(numpy_helper.from_array(x, k) for k, x in arrays.items() if not isinstance(x, str))
        given = [one if isinstance(one, str) else name for name, one in arrays.items()]
        nodes.append(helper.make_node(operation, given, list(itertools.islice(names, outputs)), **attributes))
        return nodes[-1].output[0] if outputs == 1 else nodes[-1].output

    def linear(x, name):
        return node("Add", node("MatMul", x, weights[name].T), weights[f"{name}.bias"])

    def norm(x, name):
        return node("LayerNormalization", x, weights[f"{name}.gain"], weights[f"{name}.bias"])

    x = "input"
    for stride, name in enumerate(("conv1", "conv2"), 1):
        taps = weights[name].reshape(width, 3, -1).transpose(0, 2, 1)
        x = node("Gelu", node("Conv", x, taps, weights[f"{name}.bias"], pads=[1, 1], strides=[stride]))
    x = node("Add", node("Transpose", x, perm=[0, 2, 1]), weights["positions"][: FRAMES // 2])
    for n in range(1, blocks + 1):
        parts = node("Split", linear(norm(x, f"{n}.norm1"), f"{n}.attend"), outputs=3, axis=2, num_outputs=3)
        heads = node(
            "MultiHeadAttention", *parts, domain="com.microsoft", num_heads=width // HEAD_WIDTH, scale=1.0
        )
        x = node("Add", x, linear(heads, f"{n}.attended"))
        hidden = node("Gelu", linear(norm(x, f"{n}.norm2"), f"{n}.expand"))
        x = node("Add", x, linear(hidden, f"{n}.contract"))
    x = node("LayerNormalization", x, np.ones(width, np.float32))
    shapes = {"input": (1, 80, FRAMES), x: (1, FRAMES // 2, width)}
    ends = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)] for name, shape in shapes.items()]
    operators = [helper.make_opsetid("", 20), helper.make_opsetid("com.microsoft", 1)]
    return helper.make_model(
        helper.make_graph(nodes, "encoder", *ends, constants), opset_imports=operators, ir_version=10
    )


def with_onnxruntime(weights, blocks, folder):
    import onnx
    import onnxruntime
    from onnxruntime.quantization import quantize_dynamic

    onnx.save(onnx_model(weights, blocks), f"{folder}/32")
    untyped = {"DefaultTensorType": onnx.TensorProto.FLOAT}
    quantize_dynamic(f"{folder}/32", f"{folder}/8", ["MatMul"], per_channel=True, extra_options=untyped)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    for bits in (32, 8):
        session = onnxruntime.InferenceSession(f"{folder}/{bits}", options)
        yield (
            f"onnxruntime, {bits} bits",
            lambda x, session=session: session.run(None, {"input": x.T[None]})[0][0],
        )


def with_ctranslate2(repository, blocks, folder):
    import ctranslate2

    for needed in ("torch", "transformers"):  # Its converter would fail later, and less clearly.
        importlib.import_module(needed)

    class Shortened(ctranslate2.converters.TransformersConverter):
        def load_model(self, *arguments, **options):
            model = super().load_model(*arguments, **options)
            encoder, model.config.encoder_layers = model.model.encoder, blocks
            encoder.layers = encoder.layers[:blocks]
            encoder.layer_norm.reset_parameters()
            return model

    def run(model, x):
        return np.array(model.encode(ctranslate2.StorageView.from_array(x.T[None].copy())))[0]

    Shortened(repository).convert(f"{folder}/ct2")
    for bits, kind in (32, "float32"), (8, "int8"):
        model = ctranslate2.models.Whisper(f"{folder}/ct2", compute_type=kind, intra_threads=1)
        yield f"CTranslate2, {bits} bits", lambda x, model=model: run(model, x)


def main(folder):
    source, audio = spkadapt.System.load("english-neural").acoustics.front_end.source, read_audio(sys.argv[1])
    samples = np.resize(resample(audio.channel(0), audio.rate, 16000), 160 * FRAMES)
    blocks, spectrogram = source.blocks[-1], spectrogram_of(samples)[:FRAMES]
    weights = pretrained_weights(source.encoder, blocks)
    runs = {"ours, 16 bits": Network(weights, [blocks], {}).run}
    repository = RELEASES[source.encoder].repository
    for peer in with_onnxruntime(weights, blocks, folder), with_ctranslate2(repository, blocks, folder):
        try:
            runs.update(peer)
        except ImportError as error:
            print(f"leaving out a peer: {error}")
    times, outputs = {name: [] for name in runs}, {}
    for _, (name, run) in itertools.product(range(RUNS), runs.items()):
        start, outputs[name] = time.perf_counter(), run(spectrogram)
        times[name].append(time.perf_counter() - start)
    ours = outputs["ours, 16 bits"]
    for name, output in outputs.items():
        difference = np.linalg.norm(output - ours) / np.linalg.norm(ours)
        print(f"{name:<24}{1000 * min(times[name]):6.0f} ms, {difference:.2%} from ours")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
