"""The start and end frames of the words in an alignment."""

from collections.abc import Sequence

from spkadapt.core.arrays import Array
from spkadapt.core.errors import UtteranceError
from spkadapt.graph.lang import Lang
from spkadapt.model.transitions import Transitions


def word_frames(
    lang: Lang, transitions: Transitions, alignment: Array, words: Sequence[int]
) -> list[tuple[int, int]]:
    """Each word's first frame and the frame after its last, by matching pronunciations to the phones.

    A path that stops inside its last word, or before it, gives that word what is left.
    """
    phone_ids, bounds = transitions.split_phones(alignment)
    phones, silence = tuple(phone_ids.tolist()), lang.optional_silence

    def past_silence(place: int) -> int:
        return next((later for later in range(place, len(phones)) if phones[later] != silence), len(phones))

    # Each layer maps where the next word may start to the span of the word before.
    layers: list[dict[int, tuple[int, int]]] = [{0: (0, 0)}]
    for word in words:
        layer = {}
        pronunciations = lang.lexicon.pronunciations(int(word), silence)
        for place in layers[-1]:
            for start in range(place, past_silence(place) + 1):
                for pronunciation in pronunciations:
                    aligned = phones[start : start + len(pronunciation)]
                    if aligned == pronunciation[: len(aligned)]:
                        layer[start + len(aligned)] = place, start
        if not layer:
            raise UtteranceError(
                "its alignment does not match its words; were they made with this lang directory?"
            )
        layers.append(layer)
    end = max(
        layers[-1], key=lambda place: (max(place, len(phones) * (past_silence(place) == len(phones))), -place)
    )
    frames = []
    for layer in reversed(layers[1:]):
        place, start = layer[end]
        frames.append((int(bounds[start]), int(bounds[end])))
        end = place
    return frames[::-1]
