"""Folders of audio, and the transcripts that go with them."""

from pathlib import Path

import pytest

from spkadapt.core.errors import InputError
from spkadapt.evaluate.timed import Timed, format_textgrid
from spkadapt.io.data.audio_files import data_from_sources, with_text, with_transcripts_beside
from spkadapt.io.data.datadir import data_from_files

WORDS = [Timed("GO", 0.2, 0.5), Timed("ON", 0.7, 1.0)]
GRID = format_textgrid({"phones": [Timed("G", 0.2, 0.3)], "words": WORDS}, 1.5)
SHORT_GRID = (
    'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n2\n<exists>\n1\n"IntervalTier"\n'
    '"Mary"\n0\n2\n2\n0\n1\n"GO ON"\n1\n2\n""\n'
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def touch(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


def listed(text, files=("a.wav", "b.wav")):
    Path("list.txt").write_text(text)
    return with_text(data_from_files(files, "me"), ["list.txt"]).transcripts()


def test_files_of_one_name_get_distinct_keys():
    files = ["x/a.wav", "y/a.wav", "y/b.wav", "y/b.flac", "c.wav", "p/q/d.wav", "r/q/d.wav"]
    keys = [u.key for u in data_from_files(files, "me").utterances]
    assert keys == ["x-a", "y-a", "b.wav", "b.flac", "c", "p-q-d", "r-q-d"]


def test_a_folder_gives_speakers_and_names_what_it_passes_over(caplog):
    touch("in/ann/1.WAV", "in/ann/1.txt", "in/ann/._1.WAV", "in/bob/2.m4a", "in/bob/3.txt", "in/notes.pdf")
    data = data_from_sources(["in"], None)
    assert [(u.key, u.speaker) for u in data.utterances] == [("1", "ann"), ("2", "bob")]
    assert caplog.messages == ["passed over 2 file(s) in in: bob/3.txt, notes.pdf"]
    assert [u.key for u in data_from_sources(["in"], "bob").utterances] == ["2"]
    assert list(data_from_sources(["in"], "me").by_speaker()) == ["me"]


def test_a_converted_copy_stands_for_its_source(caplog):
    touch("in/a.wav", "in/a.m4a")
    assert [Path(u.audio).name for u in data_from_sources(["in"], None).utterances] == ["a.wav"]
    assert "a.m4a" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "b.wav NO\na.wav GO ON",
        "b NO\na GO ON",
        "./b.wav\tNO\nA.WAV\tGO ON",
        "b|No.|NO\na|Go on.|GO ON",
        "b.wav,NO\na.wav,GO ON",
        "b.wav: NO\na.wav: GO ON",
        "NO (b)\nGO ON (a)",
        "age,path,sentence\n3,b.mp3,NO\n4,a.mp3,GO ON",
        "c.wav OTHER\nb.wav NO\na.wav GO ON",
        "GO ON\nNO",
        'file,text\na.wav,"GO\nON"\nb.wav,NO',
        "a\tGO\tON\nb\tNO",
        "a.wav|7|GO ON\nb.wav|8|NO",
        "Text;Speaker;File name\nGO ON;Ann;a.wav\nNO;Bob;b.wav",
        "recording,speaker,transcript,words\na.wav,Ann,GO ON,2\nb.wav,Bob,NO,1",
        "name,clip,normalized_text\nAnn,a.wav,GO ON\nBob,b.wav,NO",
        "Recordings, March\nfile,text\na.wav,GO ON\nb.wav,NO",
        "file,label\na.wav,GO ON\nb.wav,NO",
        "speaker,file,text\nAnn,a.wav,GO ON\nEve,,\nBob,b.wav,NO",
        '#!MLF!#\n"*/b.lab"\nNO\n.\n"*/a.lab"\nGO\nON\n.',
        "file text\na.wav GO ON\nb.wav NO",
        "c,OTHER\na,GO ON\nb,NO",
    ],
)
def test_forms_of_a_list(text):
    assert listed(text) == {"a": ["GO", "ON"], "b": ["NO"]}


def test_commas_of_sentences_are_not_columns():
    assert listed("a.wav,GO, ON NOW\nb.wav,NO, NO") == {"a": ["GO,", "ON", "NOW"], "b": ["NO,", "NO"]}
    assert listed("a.wav GO,ON NOW,\nb.wav 1,000,000")["b"] == ["1,000,000"]


def test_names_with_spaces_and_folders():
    words = listed("y/a.wav TWO\nx\\a.wav ONE\nmy take.wav THREE", ["x/a.wav", "y/a.wav", "my take.wav"])
    assert words == {"x-a": ["ONE"], "y-a": ["TWO"], "my_take": ["THREE"]}


def test_a_sentence_that_starts_like_a_files_name_keeps_its_words():
    assert listed("A CAT\nTHE DOG") == {"a": ["A", "CAT"], "b": ["THE", "DOG"]}
    assert listed("yes", ["yes.wav"]) == {"yes": ["yes"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c.wav GO\nd.wav NO", "no line of list.txt starts with the name"),
        ("a.wav GO\nNO", "but not b, and line 2"),
        ("a.wav\tGO ON\tann\nb.wav\tNO\tbob", "3 columns; add a header"),
        ('a.wav,"GO, ON",1.5\nb.wav,NO,2.5', "3 columns; add a header"),
        ("a.wav|GO ON|7\nb.wav|NO|8", "3 columns; add a header"),
        ("file,speaker\na.wav,Ann Lee\nb.wav,Bob", "no column of transcripts, only file, speaker"),
        ("file,speaker\na.wav,Ann Mary Lee\nb.wav,Bob van Dam", "no column of transcripts"),
        ("Speaker\tID\nAnn\ta\nBob\tb", "no column of transcripts"),
        ("Aufnahme;Dauer (s)\na.wav;1,5\nb.wav;2", "no column of transcripts"),
        ("file speaker text\na.wav Ann GO ON\nb.wav Bob NO", "part them with tabs"),
        ("a.wav GO\na NO", "lines 1 and 2"),
        ("GO\nON\nNO", "3 transcript.s. for 2"),
        ("{\\rtf1 GO}", "rich text"),
        (GRID, "transcribes one recording"),
    ],
)
def test_names_never_become_words(text, message):
    with pytest.raises(InputError, match=message):
        listed(text)


def test_sentences_under_an_unknown_title_are_taken_with_a_warning(caplog):
    table = "Datei;Sprecher;Satz\na.wav;Ann Lee;GO ON NOW\nb.wav;Bob;NO NOT YET"
    assert listed(table) == {"a": ["GO", "ON", "NOW"], "b": ["NO", "NOT", "YET"]}
    assert "the column 'Satz' is taken" in caplog.text


def beside(name, text, encoding="utf-8"):
    Path(name).write_text(text, encoding)
    return with_transcripts_beside(data_from_files(["a.wav"], "me")).utterances[0].words


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "GO\nON\n"),
        ("a.wav.txt", "GO ON"),
        ("a.txt", "a.wav GO ON"),
        ("a.txt", "0 46797 GO ON"),
        ("a.txt", "0.200000\t0.500000\tGO\n0.700000\t1.000000\tON"),
        ("a.TextGrid", GRID),
        ("a.textgrid", SHORT_GRID),
        ("a.lab", "0 2000000 sil\n2000000 5000000 GO\n5000000 7000000 sp\n7000000 9000000 ON"),
        ("a.lab", "0 20000 g -1.5 GO\n20000 50000 ow -2.5\n50000 70000 aa -3.0 ON\n70000 90000 n -1.0"),
        ("a.lab", "separator ;\nnfields 1\n#\n0.2 121 <sil>\n0.5 121 GO\n1.0 121 ON"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_transcript_beside_the_audio(name, text, encoding):
    assert beside(name, text, encoding) == ["GO", "ON"]


def test_spoken_numbers_are_not_taken_for_times():
    assert beside("a.lab", "1 2 GO") == ["1", "2", "GO"]
    assert beside("a.lab", "412 15213 7") == ["412", "15213", "7"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GRID[: GRID.index('"ON"')], "damaged or cut-off"),
        (format_textgrid({"Ann": WORDS, "Bob": WORDS}, 1.5), "'Ann', 'Bob' holds the words is unclear"),
        (format_textgrid({"phones": WORDS}, 1.5), "'phones' holds the words is unclear"),
    ],
)
def test_an_unusable_textgrid(text, message):
    with pytest.raises(InputError, match=message):
        beside("a.TextGrid", text)
