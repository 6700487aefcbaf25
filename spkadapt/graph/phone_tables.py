"""Mapping a lexicon onto the phone table that a model was trained with; a model knows only phone ids."""

import contextlib
import logging
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from spkadapt.core.errors import require
from spkadapt.graph.lang import (
    LANGUAGE_FILE,
    NOISE_PHONES,
    Lang,
    LangOptions,
    make_lang,
    plain_name,
    write_phones,
)
from spkadapt.graph.lexicon import Pronunciation, is_phone
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.text import plain, write_lines
from spkadapt.io.fst.transducer import ILABEL, Fst, read_fst, write_fst
from spkadapt.io.kaldi.symbols import Symbols
from spkadapt.model.topology import Topology

log = logging.getLogger("spkadapt")
_TRANSDUCERS = ("L.fst", "L_disambig.fst")
_WORD_FILES = ("words.txt", "lexicon.txt", "oov.txt", "oov.int", LANGUAGE_FILE)


@contextlib.contextmanager
def lang_on_phones_of(lang: Lang, trained: Lang) -> Iterator[Lang]:
    """`lang` if it has the phones of `trained`, or else a temporary copy of its words on those phones.

    Words keep their ids, so a grammar that was compiled for `lang` still fits.
    """
    if _sounding(lang.phones) == _sounding(trained.phones) and lang.topology == trained.topology:
        yield lang
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield _relabelled(lang, trained, Path(scratch, "lang"))


@contextlib.contextmanager
def lang_for_model(lang: Lang, topology: Topology, model: str) -> Iterator[Lang]:
    """`lang` with the phone ids of the model in the file `model`, which has this topology."""
    table = _table_of(topology, model)
    if table is None:
        check_phones(lang, topology, model)
        log.info("no phones.txt lies beside %s, so its phones are taken to be those of the lang", model)
    if table is None or _sounding(Symbols.read(table)) == _sounding(lang.phones):
        yield lang
        return
    options = LangOptions(silence_phone=lang.plain_phone(lang.optional_silence))
    with _lang_of_table(table, options) as trained, lang_on_phones_of(lang, trained) as relabelled:
        yield relabelled


def make_lang_on_table(
    lexicon: list[Pronunciation],
    table: Path,
    directory: Path,
    options: LangOptions,
    topology: Topology | None = None,
    words: Symbols | None = None,
) -> Lang:
    """Write a lang directory whose phones have the ids of `table`, and its lang's topology if it has one."""
    with _lang_of_table(table, options, topology) as trained, tempfile.TemporaryDirectory() as scratch:
        options = replace(options, position_dependent_phones=_is_placed(trained.phones))
        if options.silence_phone not in trained.phones.ids:
            options = replace(options, silence_phone=trained.plain_phone(trained.optional_silence))
        return _relabelled(make_lang(lexicon, Path(scratch, "lang"), options, words), trained, directory)


def check_phones(lang: Lang, topology: Topology, model: str) -> None:
    """Refuse a lang whose phone ids are not those of the model in the file `model`."""
    table, names = _table_of(topology, model), _sounding(lang.phones)
    require(
        names.items() <= _sounding(Symbols.read(table)).items()
        if table
        else names.keys() == topology.hmm_of.keys(),
        f"{lang.directory} has other phones than {model} was trained with, or numbers them otherwise; "
        f"make it with prepare-lang --phone-symbol-table={table or 'TRAINING-LANG/phones.txt'}",
    )


def _table_of(topology: Topology, model: str) -> Path | None:
    """A model holds no names of phones, but its system or Kaldi experiment keeps their table."""
    folder = Path(model).parent
    table = folder / "lang/phones.txt" if (folder / "system.json").is_file() else folder / "phones.txt"
    fits = table.is_file() and _sounding(Symbols.read(table)).keys() == topology.hmm_of.keys()
    return table if fits else None


def _sounding(phones: Symbols) -> dict[int, str]:
    return {number: plain(name) for number, name in phones.names.items() if number and is_phone(name)}


def _is_placed(phones: Symbols) -> bool:
    return any(name.endswith("_B") and f"{name[:-2]}_E" in phones.ids for name in phones.ids)


@contextlib.contextmanager
def _lang_of_table(table: Path, options: LangOptions, topology: Topology | None = None) -> Iterator[Lang]:
    """The lang that holds a table of phones, or else part of one, by default with the standard topology."""
    phones = Symbols.read(table)
    require(_sounding(phones), f"{table} holds no phones")
    if table.name == "phones.txt" and all((table.parent / name).exists() for name in ("topo", "phones")):
        yield Lang(table.parent)
        return
    placed = _is_placed(phones)
    sets: dict[str, list[str]] = {}
    for name in phones.spell(sorted(_sounding(phones))):
        sets.setdefault(plain_name(name) if placed else name, []).append(name)
    noises = {options.silence_phone, *NOISE_PHONES, *options.noise_phones.split(",")}
    silent = [name for name in sets if name in noises or (placed and name in phones.ids)]
    require(silent, f"the phone table lacks the silence '{options.silence_phone}'; give --silence-phone")
    silent.sort(key=lambda name: name != options.silence_phone)
    spoken = [variants for name, variants in sets.items() if name not in silent]
    with tempfile.TemporaryDirectory() as scratch:
        write_phones(Path(scratch), phones, [sets[name] for name in silent], spoken, [], topology)
        yield Lang(scratch)


def _relabelled(lang: Lang, trained: Lang, directory: Path) -> Lang:
    require(
        _is_placed(lang.phones) == _is_placed(trained.phones),
        f"{lang.directory} has other phones than the model: only one of them marks their place in the word; "
        "give prepare-lang the model's phones.txt as --phone-symbol-table",
    )
    transducers = {name: read_fst(lang.directory / name) for name in _TRANSDUCERS}
    used = set(lang.phones.spell(np.unique(transducers["L.fst"].ilabels).tolist()))
    marks = lang.phones.spell(lang.disambiguators)
    table = trained.phones.extended(marks)
    ids = {plain(name): number for name, number in table.ids.items()} | table.ids
    _refuse_unknown({name for name in used if is_phone(name)} - ids.keys(), lang, trained)
    with new_directory(directory, "lang") as new:
        table.write(new / "phones.txt")
        shutil.copyfile(trained.directory / "topo", new / "topo")
        (new / "phones").mkdir()
        for file in (trained.directory / "phones").iterdir():
            if file.is_file() and not file.name.startswith(("align_lexicon", "wdisambig")):
                shutil.copyfile(file, new / "phones" / file.name)
        write_lines(new / "phones/disambig.txt", marks)
        write_lines(new / "phones/disambig.int", (str(ids[mark]) for mark in marks))
        write_lines(new / "phones/disambig.csl", [":".join(str(ids[mark]) for mark in marks)])
        for name in _WORD_FILES:
            if (lang.directory / name).exists():
                shutil.copyfile(lang.directory / name, new / name)
        for name, fst in transducers.items():
            labels, places = np.unique(fst.ilabels, return_inverse=True)
            names = lang.phones.spell(labels.tolist())
            _refuse_unknown(set(names) - ids.keys(), lang, trained)
            arcs = fst.arcs.copy()
            arcs[:, ILABEL] = np.array([ids[phone] for phone in names], np.int32)[places]
            write_fst(new / name, Fst(fst.start, fst.finals, fst.offsets, arcs))
    return Lang(directory)


def _refuse_unknown(phones: Iterable[str], lang: Lang, trained: Lang) -> None:
    unknown = sorted(set(map(plain_name, phones)))
    known = {plain_name(name) for name in trained.phones.ids}
    remedy = f"spell the words in the model's phones: {' '.join(sorted(filter(is_phone, known)))}"
    if any(phone.rstrip("012") in known - {phone} for phone in unknown):
        remedy = "prepare-lang --strip-stress=true drops stress"
    elif unknown == [lang.plain_phone(lang.optional_silence)]:
        remedy = "give prepare-lang the model's silence as --silence-phone"
    require(not unknown, f"the lexicon has other phones than the model knows: {' '.join(unknown)}; {remedy}")
