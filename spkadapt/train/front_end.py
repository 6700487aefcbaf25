"""Retraining a model on other features or on noisy speech, from an existing model's alignments."""

from dataclasses import replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.errors import require
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.data.datadir import Utterance
from spkadapt.train.em import Acoustics, Schedule, require_aligned
from spkadapt.train.speaker import Speaker
from spkadapt.train.triphone import TreeOptions, retie
from spkadapt.train.workers import Workers, task


def retrain(
    workers: Workers, source: Acoustics, front_end: FrontEnd, tying: TreeOptions, schedule: Schedule
) -> Acoustics:
    """Triphones on new features, from `source`'s alignments of the clean speech wherever that is known."""
    keeps_frames = front_end.source.frames == source.front_end.source.frames
    require(keeps_frames, "the new front end must keep the old one's frames")
    align_clean_speech(workers, source, front_end)
    return retie(workers, source.model.transitions, front_end, tying, schedule)


def align_clean_speech(workers: Workers, source: Acoustics, front_end: FrontEnd) -> None:
    """Align the frames of `front_end` as `source` aligns the clean speech, wherever that is known."""
    require_aligned(workers, workers.total(_align_clean_speech, source, front_end))


@task
def _align_clean_speech(speakers: list[Speaker], source: Acoustics, front_end: FrontEnd) -> int:
    base, frames = Adapted.of(source.model), 0
    compiler = GraphCompiler(source.tree, source.model.transitions, speakers[0].lang.lexicon)
    for speaker in speakers:
        parallel, origins = _clean_utterances(speaker.utterances)
        clean = Speaker(speaker.name, parallel, speaker.lang, speaker.base_warp)
        clean.align(source.front_end, source.tree, compiler, base)
        state = speaker.state
        state.alignment = np.zeros(len(speaker.features(front_end)), np.int32)
        causes = clean.state.skipped
        state.skipped = {key: causes[origin] for key, origin in origins.items() if origin in causes}
        state.skipped |= speaker.unreadable.skipped
        for key in speaker.spans.keys() - state.skipped.keys():
            ids = state.alignment[speaker.spans[key]]
            clean_ids = clean.state.alignment[clean.spans[origins[key]]]
            if len(ids) == len(clean_ids):
                ids[:] = clean_ids
            else:
                state.skipped[key] = f"it has {len(ids)} frames, but its clean speech has {len(clean_ids)}"
        frames += int(np.count_nonzero(state.alignment))
    return frames


def _clean_utterances(utterances: list[Utterance]) -> tuple[list[Utterance], dict[str, str]]:
    """The distinct clean utterances, and which of them each key is a copy of."""
    distinct: dict[object, Utterance] = {}
    origins = {}
    for u in utterances:
        clean = replace(u, audio=u.clean_audio or u.audio, noise_audio=None)
        identity = (u.clean_audio, u.start, u.end, u.channel, str(u.words)) if u.clean_audio else u.key
        origins[u.key] = distinct.setdefault(identity, clean).key
    return list(distinct.values()), origins
