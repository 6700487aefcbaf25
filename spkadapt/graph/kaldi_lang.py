"""The files of a lang directory that only Kaldi's scripts read, and a lang made from what a graph keeps."""

from collections.abc import Iterable
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.graph.lang import Lang, LangOptions, plain_name
from spkadapt.graph.lexicon import POSITIONS, Pronunciation, mark_positions
from spkadapt.graph.phone_tables import make_lang_on_table
from spkadapt.io.files.text import read_exact_fields, write_lines
from spkadapt.io.kaldi.symbols import EPSILON
from spkadapt.model.topology import Topology


def complete_for_kaldi(lang: Lang) -> None:
    """Add what `lang` lacks of the tree's roots and questions, the lexicon for alignment, and `wdisambig`."""
    folder, phones = lang.directory / "phones", lang.phones

    def write(name: str, rows: Iterable[tuple[list[str], list[object], list[int]]]) -> None:
        """A row is its first fields as text and as integers, and then phones."""
        if not (folder / f"{name}.int").exists():
            listed, path = list(rows), folder / name
            write_lines(
                path.with_suffix(".txt"), (" ".join(head + phones.spell(ids)) for head, _, ids in listed)
            )
            write_lines(path.with_suffix(".int"), (" ".join(map(str, head + ids)) for _, head, ids in listed))

    write("roots", ((["shared", "split"], ["shared", "split"], ids) for ids in lang.phone_sets))
    write("extra_questions", (([], [], ids) for ids in _questions(lang)))
    write(
        "align_lexicon",
        (([word] * 2, [lang.words.find(word)] * 2, ids) for word, ids in lexicon_entries(lang)),
    )
    if not (folder / "wdisambig.txt").exists() and "#0" in lang.words.ids:
        write_lines(folder / "wdisambig.txt", ["#0"])
        write_lines(folder / "wdisambig_phones.int", [str(phones.ids["#0"])])
        write_lines(folder / "wdisambig_words.int", [str(lang.words.ids["#0"])])


def _questions(lang: Lang) -> list[list[int]]:
    """Whether a phone is silence, and where in its word it is. Clustering sounds would find neither."""
    silent = set(lang.silence_phones)
    speech = [[phone for phone in group if phone not in silent] for group in lang.position_sets]
    noises = [[phone for phone in group if phone in silent] for group in lang.position_sets]
    bare = sorted(silent.difference(*noises))
    return [group for group in (sorted(silent), *speech, bare if speech else [], *noises) if group]


def lexicon_entries(lang: Lang) -> Iterable[tuple[str, list[int]]]:
    """Each pronunciation's word and phones, and the optional silence."""
    yield EPSILON, [lang.optional_silence]
    if not (lang.directory / "lexicon.txt").exists():
        for word, number in lang.words.ids.items():
            sounds = lang.lexicon.pronunciations(number, lang.optional_silence) if number else []
            yield from ((word, list(phones)) for phones in sounds)
        return
    placed = bool(lang.position_sets)
    for _, (word, *names) in read_exact_fields(lang.directory / "lexicon.txt"):
        marked = mark_positions(Pronunciation(word, tuple(names))).phones if placed else names
        yield word, [lang.phones.find(name) or 0 for name in marked]


def lang_of_graph(graph: Path, topology: Topology, directory: Path) -> Lang:
    """From a graph's directory, which has the pronunciations but not their probabilities."""
    names = "words.txt", "phones.txt", "phones/align_lexicon.int", "phones/silence.csl"
    missing = [name for name in names if not (graph / name).exists()]
    require(not missing, f"{graph} has no L.fst and no {' or '.join(missing)}; give the lang directory")
    kept, lexicon, silence = Lang(graph), set(), "SIL"
    is_placed = any(name[-2:] in POSITIONS for name in kept.phones.ids)
    for word, _, *phones in kept.integers("phones/align_lexicon.int"):
        sounds = tuple(map(plain_name if is_placed else str, kept.phones.spell(phones)))
        if word:
            lexicon.add(Pronunciation(kept.words.spell([word])[0], sounds))
        else:
            silence = sounds[0]
    noises = ",".join(map(kept.plain_phone, kept.silence_phones))
    oov = kept.words.names[kept.oov] if kept.oov else LangOptions.oov_word
    options = LangOptions(oov, silence, noises)
    return make_lang_on_table(sorted(lexicon), graph / "phones.txt", directory, options, topology, kept.words)
