from itertools import pairwise

import numpy as np

from spkadapt.evaluate.subtitles import cues, format_srt, format_vtt
from spkadapt.evaluate.timed import Timed


def test_cues_are_short_in_order_and_lose_no_word(rng):
    times = np.cumsum(rng.exponential([0.08, 0.3], (500, 2))).reshape(-1, 2)
    words = [Timed("x" * rng.integers(1, 14), *span) for span in times]
    items = cues(words, times.max())
    assert " ".join(cue.text for cue in items).split() == [word.text for word in words]
    assert all(
        len(lines) <= 2 and max(map(len, lines)) <= 42 for lines in (c.text.split("\n") for c in items)
    )
    assert all(cue.end - cue.start <= 7 for cue in items) and len(items) < len(words) / 5
    assert all(first.end <= second.start for first, second in pairwise(items))


def test_pauses_and_sentences_end_cues_and_a_short_one_lingers():
    words = [Timed("Mr.", 0, 0.2), Timed("Smith.", 0.2, 0.5), Timed("Yes", 0.6, 0.8), Timed("no", 3, 3.2)]
    assert cues(words, 3.5) == [Timed("Mr. Smith.", 0, 0.6), Timed("Yes", 0.6, 1.6), Timed("no", 3, 3.5)]


def test_the_two_forms():
    items = [Timed("<unk> &\nmore", 59.9996, 3661.5)]
    assert format_srt(items) == "1\n00:01:00,000 --> 01:01:01,500\n<unk> &\nmore\n\n"
    assert format_vtt(items) == "WEBVTT\n\n00:01:00.000 --> 01:01:01.500\n&lt;unk&gt; &amp;\nmore\n\n"
    assert format_vtt(cues([], 3)) == "WEBVTT\n\n"
