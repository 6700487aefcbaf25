"""Fuzz targets for the files that people make: compressed audio, transcripts, lists and dictionaries."""

import io
from pathlib import Path

import av
import numpy as np
from targets import Target

from spkadapt.evaluate.timed import Timed, format_textgrid
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.audio.recording import stream_audio
from spkadapt.io.data.transcript_files import match_transcripts, read_text_lines, read_transcript
from spkadapt.io.kaldi.symbols import Symbols
from spkadapt.text.typed_text import lexicon_words

MEDIA = {"mp3": "mp3", "mp4": "aac", "adts": "aac", "webm": "libopus", "ogg": "libopus", "flac": "flac"}
MEDIA |= {"wav": "adpcm_ms", "aiff": "pcm_s16be"}
TRANSCRIPTS = {
    "typed": "\u201cA well-known B52,\u201d 21st $3.50 1990s 9:05 -.5% 1,000 555-1234 $2 million [noise]\n",
    "TextGrid": format_textgrid({"words": [Timed("A", 0.1, 0.5)], "phones": [Timed("a", 0.1, 0.5)]}, 1),
    "htk-lab": "0 100000 sil -1.5\n100000 900000 a -2.5 A\n900000 990000 b -3.5\n",
    "xlabel": "separator ;\n#\n0.1 121 <sil>\n0.5 121 A; a\n",
    "subtitles": "1\n00:00:00,100 --> 00:00:01,000\n<i>A</i> B\n",
    "captions": "WEBVTT\n\nNOTE a\n\nid\n00:00.100 --> 00:01.000\n<v Ann>A&amp;<00:00.500><c> 6/2/1990</c>\n",
}
LISTS = {"list": 'x/a.wav A B\n"my take.wav"|B\nA (b)\n', "table": 'path,text,age\na.mp3,"A, B",3\nb,B,4\n'}
DICTIONARIES = {
    "htk-dictionary": 'A [A] 0.5 a sp\n\\\'B\\303\\211 [] b a sp\n"C D" [c d] b sp\n',
    "silence-probabilities": "a\t0.99\t0.12\t1.0\t1.0\ta b\nb b\nc 1 a\n",
}
KNOWS = Symbols.numbered(["A", "B", "WELL", "KNOWN", "ONE", "TWO", "FIVE", "TWENTY", "FIRST"]).find
FILES = {"a": Path("x/a.wav"), "b": Path("b.flac"), "my_take": Path("my take.wav")}


def encoded(container, codec):
    samples = (8000 * np.sin(np.arange(4000) / 5)).astype(np.int16)
    frame = av.AudioFrame.from_ndarray(samples[None], "s16", "mono")
    frame.sample_rate = 16000
    with av.open(file := io.BytesIO(), "w", container, options={"fflags": "bitexact"}) as output:
        track = output.add_stream(codec, 16000, layout="mono")
        output.mux([*track.encode(frame), *track.encode(None)])
    return file.getvalue()


def use_audio(path):
    assert len({(block.rate, block.samples.shape[1]) for block in stream_audio(path)}) == 1


def use_transcript(path):
    assert all(word.split() == [word] for word in lexicon_words(read_transcript(path), KNOWS))


def use_list(path):
    assert match_transcripts(read_text_lines(path), path, FILES, in_order=True).keys() <= FILES.keys()


def everyday_targets(folder):
    """Each kind of audio is two recordings, joined."""
    path = folder / "input"
    targets = {
        f"media/{name}": Target(path, encoded(name, codec) * 2, use_audio) for name, codec in MEDIA.items()
    }
    for texts, use in ((TRANSCRIPTS, use_transcript), (LISTS, use_list), (DICTIONARIES, read_lexicon)):
        targets |= {f"words/{name}": Target(path, text.encode(), use) for name, text in texts.items()}
    return targets
