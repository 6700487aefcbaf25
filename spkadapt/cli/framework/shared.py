"""Options that several families have: speaker maps, and adaptation wherever frames are scored."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.io.files.text import read_lists, read_map
from spkadapt.io.kaldi.specifiers import is_specifier, parse_specifier

if TYPE_CHECKING:
    from spkadapt.adapt.adapted import Adapted
    from spkadapt.model.acoustic import AcousticModel

UTT2SPK = flag("utt2spk=[ark:]FILE", None, "Speaker of each utterance, for tables that are keyed by speaker.")
SPK2UTT = flag("spk2utt=[ark:]FILE", None, "Utterances of each speaker, to work by speaker.")
FRAME_SHIFT = flag("frame-shift", 0.01, "Seconds from one frame to the next.", low=1e-4, high=10)
ADAPT = flag(
    "adapt=METHOD[,BASIS],RSPECIFIER",
    (),
    "Apply a table of speaker parameters, such as fmllr,ark:trans.ark; several apply in order.",
    multiple=True,
)


def text_location(name: str) -> str:
    """Where a text table is, given Kaldi's `ark:FILE` or just the file."""
    if not is_specifier(name):
        return name
    archive = parse_specifier(name, writing=False).archive
    require(archive is not None, f"'{name}' is a text table, not a list of files; write 'ark:' for 'scp:'")
    return str(archive)


def read_utt2spk(name: str | None) -> dict[str, str] | None:
    """Each utterance's speaker, if the option was given."""
    return read_map(text_location(name)) if name else None


def read_spk2utt(name: str | None) -> dict[str, list[str]] | None:
    """Each speaker's utterances, if the option was given."""
    if not name:
        return None
    speakers = read_lists(text_location(name))
    owners: dict[str, str] = {}
    for speaker, keys in speakers.items():
        for key in keys:
            require(key not in owners, f"{name}: '{key}' is listed for {owners.get(key)} and for {speaker}")
            owners[key] = speaker
    return speakers


def speaker_models(
    job: Job, model: "AcousticModel", adapt: Sequence[str], utt2spk: str | None
) -> "Callable[[str], Adapted]":
    """The model for each utterance key, from the values of `ADAPT` and `UTT2SPK`."""
    speakers = read_utt2spk(utt2spk)
    if adapt:
        from spkadapt.methods.tables import SpeakerModels

        return job.reading(SpeakerModels(model, adapt, speakers)).__getitem__
    from spkadapt.adapt.adapted import Adapted

    unadapted = Adapted.of(model)
    return lambda _key: unadapted
