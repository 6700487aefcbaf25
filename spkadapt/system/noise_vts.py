"""VTS over a data directory: the small GMM, each utterance's noise, and noise-adaptive training."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spkadapt.compensate.compensation import Heard
from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.speech import Speech
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.codecs import Posterior
from spkadapt.io.datadir import DataDir, Utterance
from spkadapt.methods.noise.vts.adaptive import CleanStats
from spkadapt.methods.noise.vts.compensation import Session, Vts, VtsOptions, groups_of, train_vts
from spkadapt.methods.noise.vts.mismatch import Environment, check_invertible
from spkadapt.model.scoring import Scorer
from spkadapt.search.align import RECIPE_ALIGNMENT, align
from spkadapt.search.layout import SearchGraph
from spkadapt.system.recogniser import Recogniser
from spkadapt.system.system import System
from spkadapt.train.em import Acoustics
from spkadapt.train.speaker import Speaker
from spkadapt.train.workers import Workers, task

log = logging.getLogger("spkadapt")


@dataclass(frozen=True)
class NatOptions(Options):
    """Settings of noise-adaptive training."""

    num_iters: int = option(3, "Passes of re-estimation.", low=1)
    prior: float = option(10.0, "Frames that hold each Gaussian to its first value.", low=1e-3)
    weight_prior: float = option(200.0, "Frames of its first weights added to each state.", low=1e-3)


def learn_vts(
    front_end: FrontEnd,
    data: DataDir,
    options: VtsOptions,
    gaussians: int,
    seed: int,
    tally: Tally,
    threads: int = 1,
) -> Vts:
    """From clean speech, which needs no transcripts."""
    check_invertible(front_end)
    speakers = map_ordered(
        lambda own: Speech(front_end, own, tally).features(), data.by_speaker().values(), threads
    )

    def counted(features: F32) -> F32:
        tally.succeed()
        return features

    return train_vts((counted(one) for own in speakers for one in own.values()), options, gaussians, seed)


def environments(
    system: System, vts: Vts, data: DataDir, supervised: bool, tally: Tally, threads: int = 1
) -> Iterator[tuple[str, Environment]]:
    """Each utterance's noise and channel against the system's own model, so without MLLR."""
    recogniser, acoustics = Recogniser(system), system.acoustics
    vts = replace(vts, options=replace(vts.options, mllr="none"))

    def states(features: F32, words: list[str] | None, scorer: Scorer) -> Posterior:
        found = recogniser.recognise(scorer, features, words if supervised else None)
        return recogniser.transitions.state_posteriors(found.posterior(False))

    def work(utterances: list[Utterance]) -> list[tuple[str, Environment]]:
        speech = Speech(acoustics.front_end, utterances, tally)
        features = speech.features()
        heard = [
            Heard(key, own, partial(states, own, speech.utterances[key].words))
            for key, own in features.items()
        ]
        sessions = vts.sessions(acoustics.model, acoustics.front_end, heard)
        tally.succeed(len(heard))
        return list(zip(features, (one for session in sessions for one in session.environments)))

    for found in map_ordered(work, data.by_speaker().values(), threads):
        yield from found


def train_nat(
    workers: Workers, source: Acoustics, vts: Vts, options: NatOptions
) -> tuple[Acoustics, list[float]]:
    """Alternate every utterance's environment with the clean model. Also each pass's log-likelihood a frame.

    If `vts` has joint MLLR, each speaker's transform is taken out as well.
    """
    require(vts.options.mllr != "after", "noise-adaptive training needs --mllr=none or --mllr=joint")
    vts = replace(vts, options=replace(vts.options, pass_iterations=1))
    acoustics, history = source, []
    for number in range(options.num_iters):
        stats = workers.total(_accumulate, acoustics, vts, number == 0)
        if not stats.entry_counts.any():
            workers.report(Tally())
            require(
                False, "no utterance could be aligned; validate-data-dir checks the audio and the transcripts"
            )
        history.append(stats.log_likelihood / stats.entry_counts.sum())
        log.info("pass %d: log-likelihood %.3f a frame", number + 1, history[-1])
        model = stats.reestimated(acoustics.model, source.model, options.prior, options.weight_prior)
        acoustics = replace(acoustics, model=model)
    return acoustics, history


@task
def _accumulate(speakers: list[Speaker], acoustics: Acoustics, vts: Vts, first: bool) -> CleanStats:
    """The first pass aligns, under each utterance's compensated model."""
    front_end, model = acoustics.front_end, acoustics.model
    estimator, stats = vts.estimator(front_end), CleanStats.empty(model, front_end.bands.dim)
    scales = RECIPE_ALIGNMENT.transition_scale, RECIPE_ALIGNMENT.self_loop_scale
    compiler = GraphCompiler(acoustics.tree, model.transitions, speakers[0].lang.lexicon, *scales)

    def aligner(speaker: Speaker, key: str, words: list[int]) -> Callable[[Scorer], Posterior]:
        def states(scorer: Scorer) -> Posterior:
            span, state = speaker.spans[key], speaker.state
            if first:
                try:
                    graph = SearchGraph(compiler.compile(words), model.transitions)
                    features = speaker.features(front_end)[span]
                    state.alignment[span] = align(graph, scorer, features, RECIPE_ALIGNMENT).alignment
                except UtteranceError as error:
                    state.skipped[key] = str(error)
            if key in state.skipped:
                raise UtteranceError(state.skipped[key])
            return model.transitions.state_posteriors(Posterior.certain(state.alignment[span]))

        return states

    for speaker in speakers:
        features, state = speaker.features(front_end), speaker.state
        if first:
            state.alignment, state.parameters = np.zeros(len(features), np.int32), {}
            state.skipped = dict(speaker.unreadable.skipped)
        transcripts = list(speaker.transcripts().items())
        for group in groups_of(len(transcripts)):
            own, known = transcripts[group], state.parameters
            environments = (
                [Environment.of_matrix(known[f"noise {key}"]) for key, _ in own] if not first else None
            )
            utterances = [features[speaker.spans[key]] for key, _ in own]
            session = Session(
                model, estimator, vts.options, utterances, environments, known.get(f"mllr {group.start}")
            )
            found = session.expect([aligner(speaker, key, words) for key, words in own])
            if found:
                stats.add_speaker(session.clean, session.maximise(found), session.transform)
            for one in found.values():
                stats.entry_counts[one.entries] += one.entry_counts
            known[f"mllr {group.start}"] = session.transform
            known |= {f"noise {key}": one.matrix for (key, _), one in zip(own, session.environments)}
    return stats
