"""Making a system directory from an acoustic model of the Montreal Forced Aligner."""

import itertools
import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spkadapt.core.errors import InputError, require
from spkadapt.core.overrides import with_settings
from spkadapt.frontend.options import FrameOptions, MfccOptions
from spkadapt.frontend.pipeline import ContextOptions, FrontEnd
from spkadapt.frontend.pitch import PitchOptions
from spkadapt.frontend.pitch_features import PitchFeatureOptions
from spkadapt.frontend.sources.joined import JoinedSource
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.pitch import PitchSource
from spkadapt.graph.lang import LangOptions, plain_name
from spkadapt.graph.lexicon import POSITIONS, Pronunciation, read_lexicon
from spkadapt.graph.phone_tables import make_lang_on_table
from spkadapt.io.data import mfa_archive
from spkadapt.io.files.text import plain
from spkadapt.io.kaldi.matrix import read_matrix
from spkadapt.io.kaldi.symbols import Symbols, fold
from spkadapt.model.topology import Topology
from spkadapt.system.directory.settings import Settings
from spkadapt.system.directory.system import System
from spkadapt.system.exchange.kaldi_import import count_statics, create_imported, read_acoustics
from spkadapt.text.languages import language_code

log = logging.getLogger("spkadapt")
Chosen = TypeVar("Chosen")
# The aligner's settings: our name for each, and the aligner's default.
_FRAMES = {
    "sample_frequency": ("sample_frequency", 16000),
    "frame_shift": ("frame_shift", 10),
    "frame_length": ("frame_length", 25),
    "dither": ("dither", 0.0001),
    "preemphasis_coefficient": ("preemphasis_coefficient", 0.97),
    "snip_edges": ("snip_edges", True),
    "raw_energy": ("raw_energy", True),
}
_BANDS = {
    "num_mel_bins": ("num_mel_bins", 23),
    "low_frequency": ("low_freq", 20),
    "high_frequency": ("high_freq", 7800),
    "num_coefficients": ("num_ceps", 13),
    "use_energy": ("use_energy", False),
    "energy_floor": ("energy_floor", 1.0),
    "cepstral_lifter": ("cepstral_lifter", 22),
}
_CONTEXT = {"splice_left_context": ("left_context", 3), "splice_right_context": ("right_context", 3)}
_TRACKING = {
    "min_f0": ("min_f0", 50),
    "max_f0": ("max_f0", 800),
    "delta_pitch": ("delta_pitch", 0.005),
    "penalty_factor": ("penalty_factor", 0.1),
}
_PITCH_SWITCHES = "use_pitch", "use_voicing", "use_delta_pitch", "normalize_pitch"
_ONLY = {"feature_type": "mfcc", "uses_voiced": False}
# The model's files decide some of these, and the others count only in the aligner's own training and fMLLR.
_HARMLESS = {
    *("uses_cmvn", "uses_deltas", "uses_splices", "lda", "uses_speaker_adaptation", "fmllr"),
    *("speaker_independent", "allow_downsample", "allow_upsample", "silence_weight", "fmllr_update_type"),
    "adaptive_pitch_range",
}
_LEAST_PROBABILITY = 0.01  # The aligner raises a pronunciation's to this.
_TOKENISED = {"ja": "Japanese", "ko": "Korean", "zh": "Chinese", "th": "Thai"}


def import_mfa(source: Path, dictionary: str, out: Path, settings: Settings, language: str = "") -> System:
    """The system has no graph: it aligns and enrols, and decodes with a language model or phrases."""
    System.check_target(out)
    lexicon = [
        replace(entry, probability=_LEAST_PROBABILITY) if entry.probability < _LEAST_PROBABILITY else entry
        for entry in read_lexicon(dictionary)
    ]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        mfa_archive.unpack(source, folder)
        meta = mfa_archive.read_metadata(folder, source)
        remedy = f"the settings in {source} do not describe its model"
        acoustics = read_acoustics(folder, _front_end(meta, folder, source), remedy)
        topology = acoustics.model.transitions.topology
        silence, noise = meta.get("optional_silence_phone", "sil"), meta.get("oov_phone", "spn")
        pauses = [silence, noise, meta.get("other_noise_phone") or "sp"]
        phones = _phone_table(meta, folder, pauses, lexicon, topology)
        if phones is None:
            raise InputError(
                f"{source} does not list as many phones as its model has, so their ids are unknown"
            )
        phones.write(folder / "table")
        oov = meta["dictionaries"].get("oov_word", "<unk>")
        lexicon = _sayable(lexicon, phones, dictionary)
        if all(fold(entry.word) != fold(oov) for entry in lexicon):
            lexicon.append(Pronunciation(oov, (noise,)))
        given = {"sil_prob": str(meta.get("silence_probability") or 0.5)}
        options = LangOptions(oov, silence, ",".join(pauses), language=language or _language(meta, source))
        options = with_settings(options, given, str(source))
        lang = make_lang_on_table(sorted(lexicon), folder / "table", folder / "lang", options, topology)
        if (folder / "rules.yaml").exists():
            log.warning("the model's rules.yaml is not applied: only the dictionary's pronunciations count")
        if name := _TOKENISED.get(lang.language):
            log.warning("%s text is not split into words here, so put spaces between them", name)
        return create_imported(folder, acoustics, lang, None, out, settings)


def _language(meta: dict[str, Any], source: Path) -> str:
    """Few models state theirs, but the published ones are named after it. A name is never a code."""
    return language_code(str(meta.get("language") or "")) or language_code(f"{source.stem}_model")


def _front_end(meta: dict[str, Any], folder: Path, source: Path) -> FrontEnd:
    """As in the aligner: CMVN of the cepstra alone, then any pitch, then deltas or splicing and LDA."""
    features = meta["features"]
    refused = (
        [f"architecture={meta['architecture']}"] if meta.get("architecture", "gmm-hmm") != "gmm-hmm" else []
    )
    known = {*_HARMLESS, *_PITCH_SWITCHES, *_FRAMES, *_BANDS, *_CONTEXT, *_TRACKING}
    for name, value in features.items():
        is_switch = name not in _PITCH_SWITCHES or value in (False, True)
        if value != _ONLY[name] if name in _ONLY else not (name in known and is_switch):
            refused.append(f"{name}={str(value).lower()}")
    require(not refused, f"{source} has the setting {', '.join(refused)}, which spkadapt cannot honour")

    def given(usual: Chosen, table: dict[str, tuple[str, Any]]) -> Chosen:
        values = {ours: str(features.get(theirs, default)) for theirs, (ours, default) in table.items()}
        return with_settings(usual, values, str(source))

    projection = read_matrix(folder / "lda.mat").astype(np.float32) if (folder / "lda.mat").exists() else None
    context = ContextOptions(
        cmvn="speaker" if features.get("uses_cmvn", True) else "none",
        context="deltas" if projection is None else "splice",
    )
    context, frames = given(context, _CONTEXT), given(FrameOptions(), _FRAMES)
    mel = MelSource(frames, given(MfccOptions(), _BANDS))
    if not features.get("use_pitch"):
        return FrontEnd(mel, context, projection)
    columns = count_statics(folder, context, projection) - mel.dim
    pitch = PitchSource(frames, given(PitchOptions(), _TRACKING), _pitch_features(meta, columns), cmvn=False)
    return FrontEnd(JoinedSource.of(mel, pitch), context, projection)


def _pitch_features(meta: dict[str, Any], columns: int) -> PitchFeatureOptions:
    """The aligner's choice. It never records delta pitch, so that is used if `columns` leave room for it."""
    features = meta["features"]
    voicing, normalised = (bool(features.get(name, True)) for name in ("use_voicing", "normalize_pitch"))
    is_old = str(meta.get("version")) < "2.0.6"  # The aligner too compares versions as text.
    delta = is_old or bool(features.get("use_delta_pitch", columns == voicing + 2))
    return PitchFeatureOptions(voicing, normalised, delta, add_raw_log_pitch=not normalised)


def _phone_table(
    meta: dict[str, Any], folder: Path, pauses: list[str], lexicon: list[Pronunciation], topology: Topology
) -> Symbols | None:
    """Early versions kept no table. They numbered pauses first, and everything in sorted order."""
    if isinstance(meta.get("phone_mapping"), dict) and meta["phone_mapping"]:
        return Symbols({str(name): number for name, number in meta["phone_mapping"].items()})
    if (folder / "phones.txt").exists():
        return Symbols.read(folder / "phones.txt")
    listed = meta.get("phones") or {phone for entry in lexicon for phone in entry.phones}
    speech = sorted(set(map(str, listed)).difference(pauses))
    # Versions differ in whether phones have places and in the third pause. Only one choice gives this many.
    for marks, count in itertools.product((list(POSITIONS), []), (2, 3)):
        names = [phone + mark for phone in sorted(set(pauses[:count])) for mark in ["", *marks]]
        names += [phone + mark for phone in speech for mark in marks or [""]]
        if sorted(topology.hmm_of) == list(range(1, len(names) + 1)):
            return Symbols.numbered(names)
    return None


def _sayable(lexicon: list[Pronunciation], phones: Symbols, dictionary: str) -> list[Pronunciation]:
    """Like the aligner, leave out pronunciations with phones that the model lacks, unless most have."""
    known = {plain(plain_name(name)) for name in phones.ids}
    kept = [entry for entry in lexicon if known.issuperset(entry.phones)]
    unknown = " ".join(sorted({phone for entry in lexicon for phone in entry.phones} - known))
    lost = f"{len(lexicon) - len(kept)} of the {len(lexicon)} pronunciations in {dictionary}"
    require(
        2 * len(kept) > len(lexicon),
        f"{lost} have phones that the model lacks: {unknown}; give the dictionary that goes with it",
    )
    if unknown:
        log.warning("%s are left out, as the model lacks their phones: %s", lost, unknown)
    return kept
