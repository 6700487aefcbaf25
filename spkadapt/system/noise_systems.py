"""Systems made from other systems: with a compensation, or trained again on another front end."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.compensate.compensation import Compensation
from spkadapt.core.errors import require
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.store import save
from spkadapt.methods.noise.vts.compensation import Vts
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.files import write_model
from spkadapt.system.settings import Choice
from spkadapt.system.system import System
from spkadapt.train.em import Acoustics, Schedule, require_aligned
from spkadapt.train.speaker import Speaker
from spkadapt.train.triphone import TreeOptions, retie
from spkadapt.train.workers import Workers, task


def write_compensated(
    system: System, directory: Path, compensation: Compensation, model: AcousticModel | None = None
) -> System:
    """A copy that carries `compensation`. A new model keeps the graph, but not the bases.

    Speaker methods fit the uncompensated model, which under VTS would learn the noise as the speaker.
    So a copy with VTS enrols with no method, and leaves the speaker to its own MLLR.
    """
    settings = system.settings
    if isinstance(compensation, Vts):
        settings = replace(settings, plan=[Choice(0.0, "si")], self_adaptation="none")
    elif model and (system.directory / "bases").exists():
        settings = replace(settings, plan=type(settings)().plan)
    with system.copying(directory, settings, *(["bases"] if model else [])) as new:
        if model:
            write_model(new / "final.mdl", model)
        save(new / "compensation", compensation)
    return System(directory)


def train_front_end(
    workers: Workers, source: Acoustics, front_end: FrontEnd, tying: TreeOptions, schedule: Schedule
) -> Acoustics:
    """Triphones on new features, from `source`'s alignments of the clean speech wherever that is known."""
    require(front_end.frames == source.front_end.frames, "the new front end must keep the old one's frames")
    require_aligned(workers, workers.total(_align_clean_speech, source, front_end))
    return retie(workers, source.model.transitions, front_end, tying, schedule)


@task
def _align_clean_speech(speakers: list[Speaker], source: Acoustics, front_end: FrontEnd) -> int:
    base, aligned = Adapted(source.model), 0
    compiler = GraphCompiler(source.tree, source.model.transitions, speakers[0].lang.lexicon)
    for speaker in speakers:
        utterances = [
            replace(u, audio=u.clean_audio or u.audio, noise_audio=None) for u in speaker.utterances
        ]
        clean = Speaker(speaker.name, utterances, speaker.lang, speaker.base_warp)
        clean.align(source.front_end, source.tree, compiler, base)
        state = speaker.state
        state.alignment = np.zeros(len(speaker.features(front_end)), np.int32)
        state.skipped = clean.state.skipped | speaker.unreadable.skipped
        for key in speaker.spans.keys() - state.skipped.keys():
            own, found = state.alignment[speaker.spans[key]], clean.state.alignment[clean.spans[key]]
            if len(own) == len(found):
                own[:] = found
            else:
                state.skipped[key] = f"it has {len(own)} frames, but its clean speech has {len(found)}"
        aligned += int(np.count_nonzero(state.alignment))
    return aligned
