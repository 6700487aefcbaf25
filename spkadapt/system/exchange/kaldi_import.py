"""Making a system directory from one of Kaldi's GMM experiments."""

import logging
import shlex
import tempfile
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from spkadapt.adapt.canonical import Canonical
from spkadapt.core.arrays import F32
from spkadapt.core.errors import InputError, require
from spkadapt.core.overrides import with_settings
from spkadapt.frontend.options import FrameOptions, MfccOptions
from spkadapt.frontend.pipeline import ContextOptions, FrontEnd
from spkadapt.frontend.pitch import PitchOptions
from spkadapt.frontend.pitch_features import PitchFeatureOptions
from spkadapt.frontend.sources.joined import JoinedSource
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.pitch import PitchSource
from spkadapt.graph.kaldi_lang import lang_of_graph
from spkadapt.graph.lang import Lang
from spkadapt.io.files.text import read_lines
from spkadapt.io.fst.transducer import Fst, read_fst
from spkadapt.io.kaldi.matrix import read_matrix
from spkadapt.io.kaldi.symbols import Symbols
from spkadapt.methods import registry
from spkadapt.model.files import read_model
from spkadapt.model.tree import read_tree
from spkadapt.system.directory.settings import Settings, plan_of
from spkadapt.system.directory.system import System
from spkadapt.train.em import Acoustics

log = logging.getLogger("spkadapt")
_PITCH_FRAMING = "sample_frequency", "frame_length", "frame_shift", "snip_edges"


def import_kaldi(
    experiment: Path,
    lang: Lang,
    graph: Path,
    out: Path,
    settings: Settings,
    config: Path | None,
    pitch_config: Path | None = None,
    postprocess_config: Path | None = None,
) -> System:
    """Make a system directory from an experiment. `lang` may be the graph's own directory."""
    for name in ("final.mdl", "tree"):
        require((experiment / name).exists(), f"{experiment} is not a Kaldi GMM experiment: it has no {name}")
    require(
        (experiment / "final.alimdl").exists() or not (experiment / "trans.1").exists(),
        f"{experiment} holds speaker transforms but no final.alimdl; import what train_sat.sh wrote",
    )
    remedy = "give the --mfcc-config that it was trained with, and any --pitch-config"
    acoustics = read_acoustics(
        experiment, _front_end(experiment, config, pitch_config, postprocess_config), remedy
    )
    transitions, graph = acoustics.model.transitions, graph / "HCLG.fst" if graph.is_dir() else graph
    if (words := graph.with_name("words.txt")).exists():
        require(
            Symbols.read(words).ids == lang.words.ids,
            f"{words} differs from the lang directory's; give the graph's own lang",
        )
    fst = read_fst(graph)
    transitions.check_ids(fst.ilabels[fst.ilabels > 0])
    lang.words.spell(np.unique(fst.olabels).tolist())
    with tempfile.TemporaryDirectory() as scratch:
        if not (lang.directory / "L.fst").exists():
            lang = lang_of_graph(lang.directory, transitions.topology, Path(scratch, "lang"))
        return create_imported(experiment, acoustics, lang, fst, out, settings)


def read_acoustics(experiment: Path, front_end: FrontEnd, remedy: str) -> Acoustics:
    """The unadapted model of a SAT experiment is its `final.alimdl`. `remedy` is for features that misfit."""
    first_pass = experiment / "final.alimdl"
    model = read_model(first_pass if first_pass.exists() else experiment / "final.mdl")
    require(
        front_end.dim == model.dim,
        f"the features would have {front_end.dim} dimensions, but the model has {model.dim}; {remedy}",
    )
    return Acoustics(front_end, read_tree(experiment / "tree"), model)


def count_statics(experiment: Path, context: ContextOptions, projection: F32 | None) -> int:
    """The static features in a frame, as the size of the projection or of the model shows."""
    if projection is None:
        return read_model(experiment / "final.mdl").dim // (context.delta_order + 1)
    return projection.shape[1] // (sum(context.reach) + 1)


def create_imported(
    experiment: Path, acoustics: Acoustics, lang: Lang, graph: Fst | None, out: Path, settings: Settings
) -> System:
    """The `final.mdl` of a SAT experiment becomes the model of the method `sat`."""
    require(
        lang.topology.hmm_of.keys() == acoustics.model.transitions.topology.hmm_of.keys(),
        "the lang directory has other phones than the model",
    )
    _ = lang.lexicon, lang.silence_phones, lang.optional_silence
    is_sat = (experiment / "final.alimdl").exists()
    bases = {registry.KALDI_SAT: Canonical(read_model(experiment / "final.mdl"))} if is_sat else {}
    plan = plan_of(registry.KALDI_SAT_PLAN if is_sat else registry.KALDI_PLAN)
    return System.create(out, acoustics, lang, graph, replace(settings, plan=plan), bases)


def _read_options(path: Path) -> dict[str, str]:
    """Kaldi's `--name=value` words, from a config file or an experiment's `*_opts`."""
    options = {}
    for number, line in read_lines(path):
        line = "=".join(part.strip() for part in line.partition("#")[0].split("="))
        try:
            words = shlex.split(line)
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        for word in words:
            require(word.startswith("--"), f"{path}, line {number}: expected --option=value, found '{word}'")
            name, equals, value = word[2:].partition("=")
            options[name.lower().replace("-", "_")] = value if equals else "true"
    return options


def _mel_source(config: Path | None) -> MelSource:
    if config is None:
        log.warning(
            "found no conf/mfcc.conf: assuming 16 kHz and --use-energy=false; else give --mfcc-config"
        )
    given = _read_options(config) if config else {"use_energy": "false"}
    given.pop("max_feature_vectors", None)
    framing = {field.name for field in fields(FrameOptions)}
    frames = with_settings(FrameOptions(), {k: v for k, v in given.items() if k in framing}, str(config))
    bands = with_settings(MfccOptions(), {k: v for k, v in given.items() if k not in framing}, str(config))
    return MelSource(frames, bands)


def _pitch_source(frames: FrameOptions, config: Path | None, postprocess_config: Path | None) -> PitchSource:
    given = _read_options(config) if config else {}
    given.pop("max_frames_latency", None)
    framing = {name: given.pop(name) for name in _PITCH_FRAMING if name in given}
    require(
        with_settings(frames, framing, str(config)) == frames,
        f"{config} has another sample rate or other frames than the MFCCs, which is not supported",
    )
    processing = _read_options(postprocess_config) if postprocess_config else {}
    processing.pop("srand", None)
    features = with_settings(PitchFeatureOptions(), processing, str(postprocess_config))
    return PitchSource(frames, with_settings(PitchOptions(), given, str(config)), features)


def _front_end(
    experiment: Path, config: Path | None, pitch_config: Path | None, postprocess_config: Path | None
) -> FrontEnd:
    near = (folder / "conf/mfcc.conf" for folder in experiment.absolute().parents)
    config = config or next((path for path in near if path.exists()), None)
    options: dict[str, str] = {}
    for name in ("cmvn_opts", "delta_opts", "splice_opts"):
        options |= _read_options(experiment / name) if (experiment / name).exists() else {}
    if options.pop("norm_means", "true").lower() == "false":
        options["cmvn"] = "none"
    context, projection = with_settings(ContextOptions(), options, f"{experiment}/*_opts"), None
    if (experiment / "final.mat").exists():
        projection = read_matrix(experiment / "final.mat").astype(np.float32)
        context = replace(context, context="splice")
    has_splice_options = bool({"left_context", "right_context"} & options.keys())
    source: MelSource | JoinedSource = _mel_source(config)
    # A recipe may keep a pitch.conf that this model does not use, so the model's size decides.
    has_pitch = count_statics(experiment, context, projection) == source.dim + PitchFeatureOptions().dim
    if has_pitch and config and config.with_name("pitch.conf").exists():
        pitch_config = pitch_config or config.with_name("pitch.conf")
    if pitch_config or postprocess_config:
        source = JoinedSource.of(source, _pitch_source(source.frames, pitch_config, postprocess_config))
    if projection is not None and not has_splice_options:
        side = max(projection.shape[1] // source.dim - 1, 0) // 2
        context = replace(context, left_context=side, right_context=side)
    return FrontEnd(source, context, projection)
