"""Which tiers of a TextGrid hold words, and whose they are."""

import pytest

from spkadapt import InputError, Utterance
from spkadapt.evaluate.timed import Timed, format_textgrid, in_lanes
from spkadapt.io.data.turns import with_turns


def transcribed(tiers):
    lines = [
        (number, line.strip()) for number, line in enumerate(format_textgrid(tiers, 20).splitlines()) if line
    ]
    return with_turns(Utterance("a", "me", "a.wav"), lines, "a.TextGrid")


@pytest.mark.parametrize(
    ("titles", "speakers"),
    [
        (["Antone", "Kanye", "Persephone", "Wordsworth"], ["Antone", "Kanye", "Persephone", "Wordsworth"]),
        (["Ann", "Ann notes", "Bob", "phones"], ["Ann", "Bob"]),
        (["Ann", "Ann - words", "Ann - phones", "Bob - words"], ["Ann", "Bob"]),
        (["transcript@Ann", "Bob_utterances", "topic"], ["Ann", "Bob"]),
        (["words", "phones"], ["me"]),
    ],
)
def test_speakers_are_named_by_their_tiers(titles, speakers):
    assert transcribed({title: [Timed("go on", 1, 2)] for title in titles}).speakers == speakers


def test_two_tiers_of_nobody_are_refused():
    with pytest.raises(InputError, match="holds the words is unclear"):
        transcribed({title: [Timed("go on", 1, 2)] for title in ("text", "sentences")})


def test_utterances_keep_their_times_and_single_words_are_joined():
    def turns(*items):
        return [(turn.start, turn.end, turn.words) for turn in transcribed({"Ann": items}).turns]

    assert turns(Timed("go on", 1, 2), Timed("no", 2, 3)) == [(1, 2, ["go", "on"]), (2, 3, ["no"])]
    words = Timed("go", 0.5, 2), Timed("on", 2, 3), Timed("sil", 3, 4.5), Timed("no", 4.5, 5)
    assert turns(*words) == [(0, 3.75, ["go", "on"]), (3.75, 6, ["no"])]


def test_items_that_overlap_go_in_different_lanes():
    items = [Timed("c", 2, 3), Timed("a", 0, 2), Timed("b", 1, 4)]
    assert [[item.text for item in lane] for lane in in_lanes(items)] == [["a", "c"], ["b"]]
