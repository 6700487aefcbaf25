"""Counting the pronunciations, and the pauses between words, that forced alignment chooses."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.model.transitions import Transitions
from spkadapt.search.timing import word_frames
from spkadapt.train.em import Acoustics, realign
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.workers import Workers, task


@dataclass(frozen=True)
class PronunciationCounts:
    """How often each (word, phones) was said, and the share of the gaps between words that were pauses."""

    counts: Counter[tuple[str, tuple[str, ...]]]
    pause_share: float


def count_pronunciations(workers: Workers, acoustics: Acoustics) -> PronunciationCounts:
    """Align the speakers, and count."""
    realign(workers, acoustics)
    counts: Counter[tuple[str, tuple[str, ...]]] = Counter()
    pauses = gaps = 0
    shards = workers.run(_count, acoustics.front_end, acoustics.model.transitions)
    for spoken, shard_pauses, shard_gaps in shards:
        for line, count in spoken.items():
            word, *phones = line.split()
            counts[word, tuple(phones)] += count
        pauses, gaps = pauses + shard_pauses, gaps + shard_gaps
    return PronunciationCounts(counts, pauses / max(gaps, 1))


@task
def _count(
    speakers: list[Speaker], front_end: FrontEnd, transitions: Transitions
) -> tuple[dict[str, int], int, int]:
    """Counts by the line of the lexicon, and the numbers of pauses and of gaps."""
    spoken: Counter[str] = Counter()
    pauses = gaps = 0
    for speaker in aligned(speakers):
        lang = speaker.lang
        names = {phone: lang.plain_phone(phone) for phone in lang.topology.hmm_of}
        speaker.features(front_end)
        for key, words in speaker.transcripts().items():
            alignment = speaker.state.alignment[speaker.spans[key]]
            if not words or not alignment[0]:
                continue
            spans = np.array(word_frames(lang, transitions, alignment, words))
            phones, bounds = transitions.split_phones(alignment)
            for word, (first, end) in zip(lang.words.spell(words), bounds.searchsorted(spans).tolist()):
                spoken[" ".join([word, *(names[phone] for phone in phones[first:end].tolist())])] += 1
            pauses, gaps = pauses + int((spans[1:, 0] > spans[:-1, 1]).sum()), gaps + len(words) - 1
    return dict(spoken), pauses, gaps
