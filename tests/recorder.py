"""Recordings in the formats that people bring."""

import av


def record(name, samples):
    """As a phone would, in the format that the suffix names."""
    with av.open(name, "w") as file:
        stream = file.add_stream(file.default_audio_codec, 48000, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None] / 32768, "flt", "mono")
        frame.rate = 16000
        file.mux([*stream.encode(frame), *stream.encode()])
