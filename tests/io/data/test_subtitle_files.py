import pytest

from spkadapt.core.errors import InputError
from spkadapt.evaluate.subtitles import format_srt, format_vtt
from spkadapt.evaluate.timed import Timed
from spkadapt.io.data.subtitle_files import Cue, read_cues
from spkadapt.io.data.transcript_files import read_text_lines, read_transcript

FIRST, SECOND = "00:00:01,000 --> 00:00:02,500", "00:00:02,500 --> 00:00:04,000"


@pytest.fixture
def cues_of(tmp_path):
    def read(text):
        (tmp_path / "cues").write_text(text, "utf-8")
        cues = read_cues(read_text_lines(tmp_path / "cues"), "cues")
        assert cues is None or read_transcript(tmp_path / "cues") == " ".join(c.text for c in cues).split()
        return cues

    return read


def rolling(*texts):
    return "WEBVTT\n\n" + "".join(
        f"00:{n:02}.000 --> 00:{n + 1:02}.000\n{t}\n\n" for n, t in enumerate(texts)
    )


@pytest.mark.parametrize(
    "text",
    [
        f"1\n{FIRST}\nsalt &\npepper\n\n2\n{SECOND}\n42\n",
        f"1\n{FIRST}\nsalt & pepper\n2\n{SECOND}\n42",
        f"1\n\n{FIRST}\n\nsalt &\n\npepper\n\n\n2\n\n{SECOND}\n\n42\n",
        f"{SECOND}\n42\n\n{FIRST}\nsalt & pepper\n",
        f'1\n{FIRST} X1:5\n{{\\an8}}<I>salt</I> &amp;\\N<font color="red">pepper</font>\n\n2\n{SECOND}\n42',
        "1\n0:0:1.0-->0:0:2.5\nsalt &<br>pepper\n\n2\n0:0:2.5 --> 0:0:4\n42\n\n3\n0:0:5 --> 0:0:6\n",
        "WEBVTT - title\nKind: captions\n\nSTYLE\n::cue { color: red }\n\nNOTE checked\ntwice\n\ncue-7f/1\n"
        "00:01.000 --> 00:02.500 align:start\n \nsalt&nbsp;&amp;<00:00:01.200><c.red> pepper</c>\n\n"
        "NOTE\nagain\n\nlast one\n00:02.500 --> 00:04.000\n<ruby>42<rt>forty-two</rt></ruby>\n\nNOTE end",
    ],
)
def test_only_the_spoken_text_is_read(cues_of, text):
    assert cues_of(text) == [Cue("salt & pepper", 1, 2.5), Cue("42", 2.5, 4)]


def test_other_text_is_not_subtitles(cues_of):
    assert cues_of("from 9:30 on\nleft --> right\n") is None
    assert cues_of("WEBVTT\n") == []


@pytest.mark.parametrize("timing", ["00:00:03,000 -> 00:00:04,000", "00:00:03,000 -->", "0:05.0 --> 0:04.0"])
def test_a_cue_with_faulty_times_is_refused_by_line(cues_of, timing):
    with pytest.raises(InputError, match="cues, line 6"):
        cues_of(f"1\n{FIRST}\none\n\n2\n{timing}\ntwo\n")


def test_speakers_come_from_voices_or_from_a_name_on_every_cue(cues_of):
    voices = cues_of(rolling("<v.loud Ann Lee>Hello.</v>\n<v Bob>Hi.", "Note: none"))
    assert voices == [Cue("Hello.", 0, 1, "Ann Lee"), Cue("Hi.", 0, 1, "Bob"), Cue("Note: none", 1, 2)]
    named = cues_of(rolling("Ann Lee: One.", "[SPEAKER_01]: Two.", "Ann Lee: Three."))
    assert [(cue.speaker, cue.text) for cue in named[1:]] == [("SPEAKER_01", "Two."), ("Ann Lee", "Three.")]


@pytest.mark.parametrize(
    "texts",
    [
        (" \nno<00:00.500><c> no</c>", "no no\n ", "no no\nyes<c> sir</c>", "yes sir", "yes sir\nno"),
        ("no no", "no no\nyes sir", "yes sir\nno"),
        ("no", "no no", "no no yes", "no no yes sir", "no no yes sir\nno"),
        (
            "<u>no</u> no yes sir",
            "no <u>no</u> yes sir",
            "no no <u>yes</u> sir",
            "no no yes <u>sir</u>",
            "no",
        ),
        ("no", "no", "yes", "sir", "no"),
        ("no", "no yes sir no"),
    ],
)
def test_rolling_captions_give_each_word_once_and_true_repeats_stay(cues_of, texts):
    assert " ".join(cue.text for cue in cues_of(rolling(*texts))) == "no no yes sir no"


def test_what_is_written_reads_back_the_same(cues_of):
    texts = ["7", "a <b and c> d <3", "<i>x</i> <unk> {LG} {\\an8}", "R&D &amp; C:\\New", "NOTE sp # <v A>"]
    texts += [
        "00:01.000 --> 00:02.000",
        "No.",
        "No.",
        "\u00ab Oui \u2014 non ? \u00bb",
        "WEBVTT",
        "<v a<i> >",
        "12",
    ]
    items = [Timed(text, 3599.5 + place, 3600.5 + place) for place, text in enumerate(texts)]
    for written in (format_srt(items), format_vtt(items)):
        assert cues_of(written) == [Cue(item.text, item.start, item.end) for item in items]
    assert [cue.speaker for cue in cues_of(format_vtt(items[:2], ["A <&> B", ""]))] == ["A <&> B", ""]
