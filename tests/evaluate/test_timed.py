import re

from spkadapt.evaluate.timed import Timed, format_ctm, format_textgrid


def intervals(textgrid):
    found = re.findall(r'\]:\s+xmin = (\S+)\s+xmax = (\S+)\s+text = "((?:[^"]|"")*)"\n', textgrid)
    return [(float(start), float(end), text.replace('""', '"')) for start, end, text in found]


def test_ctm_has_durations_and_optional_confidences():
    items = [Timed("A", 0.3, 0.42), Timed("B", 0.5, 1.0, 0.875)]
    assert format_ctm("u", items) == "u 1 0.300 0.120 A\nu 1 0.500 0.500 B 0.88\n"


def test_textgrid_fills_gaps_and_keeps_quotes_as_text():
    items = [Timed('"QUOTE', 0.1, 0.2), Timed('a"b"', 0.2, 0.5), Timed("é", 0.7, 0.9)]
    grid = format_textgrid({'my "words"': items}, 1.0)
    assert intervals(grid) == [
        (0, 0.1, ""),
        (0.1, 0.2, '"QUOTE'),
        (0.2, 0.5, 'a"b"'),
        (0.5, 0.7, ""),
        (0.7, 0.9, "é"),
        (0.9, 1, ""),
    ]
    assert 'name = "my ""words"""' in grid
    assert "intervals: size = 6" in grid


def test_an_empty_tier_is_one_interval():
    assert intervals(format_textgrid({"words": []}, 2.0)) == [(0, 2, "")]


def test_the_grid_grows_to_hold_a_last_frame_that_overhangs_the_audio():
    grid = format_textgrid({"words": [Timed("A", 0, 1.0)], "phones": []}, 0.996)
    assert set(re.findall(r"xmax = (\S+)", grid)) == {"1.000"}
