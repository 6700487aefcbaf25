"""Model files: Kaldi's `.mdl` for a model that shares no Gaussian, otherwise our own format."""

import numpy as np

from spkadapt.core.arrays import Array
from spkadapt.io.files.streams import Location, write_bytes
from spkadapt.io.kaldi.matrix import format_array, parse_array
from spkadapt.io.kaldi.wire import Reader, Writer, reading
from spkadapt.io.store.container import MAGIC, parse_stored, save
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel
from spkadapt.model.transitions import Transitions, format_transitions, parse_transitions


def read_model(location: Location) -> AcousticModel:
    """Read a Kaldi GMM model, binary or text, or a tied-mixture model."""
    with reading(location) as reader:
        is_stored = reader.peek(len(MAGIC)) == MAGIC
        return parse_stored(reader, AcousticModel) if is_stored else _parse_kaldi(reader)


def read_transitions(location: Location) -> Transitions:
    """Only the transition model, which also starts Kaldi's models of other kinds."""
    with reading(location) as reader:
        if reader.peek(len(MAGIC)) == MAGIC:
            return parse_stored(reader, AcousticModel).transitions
        transitions = parse_transitions(reader)
        reader.rest()  # Or a command that is writing the model would find its pipe closed.
        return transitions


def _parse_kaldi(reader: Reader) -> AcousticModel:
    transitions = parse_transitions(reader)
    reader.expect("<DIMENSION>")
    dim = reader.integer()
    reader.expect("<NUMPDFS>")
    states: list[tuple[Array, Array, Array]] = []
    for _ in range(reader.integer()):
        reader.expect("<DiagGMM>", "<DiagGMMBegin>")
        if reader.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
            parse_array(reader, 1)
            reader.expect("<WEIGHTS>")
        weights = parse_array(reader, 1)
        reader.expect("<MEANS_INVVARS>")
        scaled_means = parse_array(reader, 2)
        reader.expect("<INV_VARS>")
        precisions = parse_array(reader, 2)
        reader.expect("</DiagGMM>", "<DiagGMMEnd>")
        if not scaled_means.shape == precisions.shape == (len(weights), dim):
            reader.fail(f"the sizes within pdf {len(states)} disagree; the model is damaged")
        states.append((weights, scaled_means, precisions))
    if not states:
        reader.fail("the model has no pdfs")
    sizes = np.array([len(state[0]) for state in states])
    with reader.checking(), np.errstate(all="ignore"):
        weights, scaled_means, precisions = (np.concatenate(part, dtype=np.float64) for part in zip(*states))
        return AcousticModel.unshared(transitions, sizes, scaled_means / precisions, 1 / precisions, weights)


def write_model(location: Location, model: AcousticModel, binary: bool = True, kaldi: bool = False) -> None:
    """Write a model. `kaldi`, or text, writes a tied-mixture model's Gaussians out by state."""
    if model.is_shared and binary and not kaldi:
        save(location, model)
        return
    model = model.written_out()
    means, precisions = model.means.astype(np.float64), 1 / model.variances.astype(np.float64)
    weights = np.maximum(model.weights, LEAST_WEIGHT)
    constants = np.log(weights) + 0.5 * (np.log(precisions / (2 * np.pi)) - means**2 * precisions).sum(axis=1)
    parts = {
        "<GCONSTS>": constants,
        "<WEIGHTS>": weights,
        "<MEANS_INVVARS>": means * precisions,
        "<INV_VARS>": precisions,
    }
    writer = Writer(binary)
    format_transitions(writer, model.transitions)
    for token, value in (("<DIMENSION>", model.dim), ("<NUMPDFS>", model.num_pdfs)):
        writer.token(token)
        writer.integer(value)
    for first, end in zip(model.offsets, model.offsets[1:]):
        writer.token("<DiagGMM>")
        writer.newline()
        for token, values in parts.items():
            writer.token(token)
            format_array(writer, values[first:end].astype(np.float32))
        writer.token("</DiagGMM>")
        writer.newline()
    write_bytes(location, bytes(writer.data))
