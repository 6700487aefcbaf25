"""Commands that write the word and phone times of forced alignments, as CTM or TextGrid."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import FRAME_SHIFT, text_location
from spkadapt.core.arrays import Array
from spkadapt.core.errors import UtteranceError
from spkadapt.evaluate.timed import Timed, format_ctm, format_textgrid
from spkadapt.graph.lang import Lang
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.streams import file_name
from spkadapt.io.files.text import read_lists
from spkadapt.io.kaldi.codecs import INTEGERS
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.files import read_transitions
from spkadapt.search.timing import word_frames
from spkadapt.text.typed_text import lexicon_words

STAGE = "alignment"
_WORD_IDS = flag("word-ids", False, "The transcripts hold integers, as the decoders write, not words.")


def _tiers(
    job: Job, directory: str, model: str, source: str, transcripts: str, word_ids: bool, frame_shift: float
) -> Iterator[tuple[str, dict[str, list[Timed]]]]:
    lang, transitions = Lang(directory), read_transitions(model)
    numbered = job.lookup(transcripts, INTEGERS) if word_ids else None
    texts = {} if word_ids else read_lists(text_location(transcripts))

    def words_of(key: str) -> list[str]:
        if numbered:
            return lang.words.spell(numbered[key].tolist())
        if key not in texts:
            raise UtteranceError(f"no entry in {transcripts}")
        return [
            word for word in lexicon_words(texts[key], lang.find_word, lang.language) if lang.word_ids([word])
        ]

    def find_times(_key: str, alignment: Array, words: list[str]) -> dict[str, list[Timed]]:
        if not len(alignment):
            raise UtteranceError("its alignment is empty")
        spans = word_frames(lang, transitions, alignment, lang.word_ids(words))
        phones, bounds = transitions.split_phones(alignment)
        times = (frame_shift * bounds).tolist()
        seconds = [(frame_shift * start, frame_shift * end) for start, end in spans]
        phone_tier = list(map(Timed, map(lang.plain_phone, phones.tolist()), times, times[1:]))
        return {"words": [Timed(word, *span) for word, span in zip(words, seconds)], "phones": phone_tier}

    return job.run_joined(find_times, read_table(source, INTEGERS), words_of)


@command(
    "ali-to-ctm LANG MODEL ALI-RSPECIFIER TRANSCRIPTS-RSPECIFIER CTM",
    "lang final.mdl ark:ali.ark ark:data/text words.ctm",
)
@flag("tier", "words", "What to write the times of.", choices=("words", "phones"))
@_WORD_IDS
@FRAME_SHIFT
def ali_to_ctm(
    job: Job, lang: str, model: str, source: str, transcripts: str, target: str, tier: str, **options: Any
) -> None:
    """Write the times of words or phones as CTM, counted from the start of each utterance."""
    stream = job.output(target)
    for key, tiers in _tiers(job, lang, model, source, transcripts, **options):
        stream.write(format_ctm(key, tiers[tier]).encode())


@command(
    "ali-to-textgrid LANG MODEL ALI-RSPECIFIER TRANSCRIPTS-RSPECIFIER DIRECTORY",
    "lang final.mdl ark:ali.ark ark:data/text textgrids",
)
@_WORD_IDS
@FRAME_SHIFT
def ali_to_textgrid(
    job: Job, lang: str, model: str, source: str, transcripts: str, target: str, **options: Any
) -> None:
    """Write a Praat TextGrid for each utterance, with a tier of words and one of phones."""
    directory = job.writing(new_directory(Path(target), "results"))
    for key, tiers in _tiers(job, lang, model, source, transcripts, **options):
        text = format_textgrid(tiers, tiers["phones"][-1].end)
        (directory / f"{file_name(key)}.TextGrid").write_text(text, "utf-8")
