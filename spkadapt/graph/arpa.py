"""ARPA language models: reading, pruning, and the grammar transducer G."""

import logging
import math
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from spkadapt.core.errors import InputError, SpkadaptError, require
from spkadapt.io.fst import Fst, read_fst
from spkadapt.io.streams import Location
from spkadapt.io.symbols import Symbols
from spkadapt.io.text import normalise, read_lines

log = logging.getLogger("spkadapt")
_SECTION = re.compile(r"\\(\d+)-grams:")
_COUNT = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)")
_NEVER = -99.0
Gram = tuple[int, ...]


@dataclass
class Ngrams:
    """Base-10 log-probabilities by order, and back-off weights, over the ids of a word list."""

    orders: list[dict[Gram, float]]
    backoffs: dict[Gram, float]
    words: Symbols

    def log_probability(self, gram: Gram) -> float:
        penalty = 0.0
        while gram:
            if gram in self.orders[len(gram) - 1]:
                return penalty + self.orders[len(gram) - 1][gram]
            penalty += self.backoffs.get(gram[:-1], 0.0)
            gram = gram[1:]
        return _NEVER


def _log_value(text: str, where: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    require(value < 100, f"{where}: '{text}' is not a log-probability")
    return max(value, _NEVER)


def read_arpa(location: Location, words: Symbols) -> Ngrams:
    """Read a model of any order. N-grams with words that `words` lacks, in any letter case, are left out."""
    for needed in ("<s>", "</s>"):
        require(needed in words.ids, f"the word list lacks {needed}, which a language model needs")
    lines = read_lines(location)
    require(
        any(line.lower() == "\\data\\" for _, line in lines),
        f"{location} is not an ARPA model: it has no \\data\\ line",
    )
    model = Ngrams([], {}, words)
    declared: dict[int, int] = {}
    seen: dict[int, int] = {}
    ids: dict[str, int] = {}
    order = 0
    for number, line in lines:
        if line[0] == "\\" or not order:
            if line.lower() == "\\end\\":
                break
            if count := _COUNT.fullmatch(line.lower()):
                declared[int(count[1])] = int(count[2])
            elif (section := _SECTION.fullmatch(line.lower())) and order < int(section[1]) <= len(declared):
                order = int(section[1])
                model.orders += [{} for _ in range(order - len(model.orders))]
            elif order or section:
                raise InputError(f"{location}, line {number}: '{line[:40]}' is out of place in an ARPA model")
            continue
        where, fields = f"{location}, line {number}", line.split()
        if not 0 < len(fields) - order <= 2:
            raise InputError(
                f"{where}: expected a log-probability, {order} word(s) and perhaps a back-off weight"
            )
        seen[order] = seen.get(order, 0) + 1
        for word in fields[1 : order + 1]:
            if word not in ids:
                ids[word] = 0 if word == "#0" else words.find(normalise(word)) or 0
        gram = tuple([ids[word] for word in fields[1 : order + 1]])
        value = _log_value(fields[0], where)
        backoff = _log_value(fields[-1], where) if len(fields) > order + 1 else 0.0
        # Of n-grams that differ only in letter case, the likeliest stands.
        if 0 not in gram and value > model.orders[-1].get(gram, -math.inf):
            model.orders[-1][gram] = value
            if backoff:
                model.backoffs[gram] = backoff
    else:
        raise InputError(f"{location} is truncated: it has no \\end\\ line")
    for order, count_seen in seen.items():
        if count_seen != declared.get(order):
            log.warning(
                "%s declares %s %d-grams but holds %d", location, declared.get(order), order, count_seen
            )
    _check_vocabulary(model, [word for word, found in ids.items() if not found], location)
    return model


def _check_vocabulary(model: Ngrams, unknown: list[str], location: Location) -> None:
    begin, end = model.words.ids["<s>"], model.words.ids["</s>"]
    unigrams = model.orders[0] if model.orders else {}
    require(unigrams.keys() - {(begin,), (end,)}, f"{location} and the lexicon have no words in common")
    require((end,) in unigrams, f"{location} has no unigram for </s>, so no sentence could end")
    unigrams.setdefault((begin,), _NEVER)
    if unknown:
        log.warning(
            "%d words of %s are not in the lexicon and are left out: %s",
            len(unknown),
            location,
            " ".join(unknown[:5]),
        )


def prune(model: Ngrams, most: int) -> Ngrams:
    """Keep about `most` n-grams above unigrams: those whose loss would raise the entropy most.

    The measure is Seymore and Rosenfeld's weighted difference, with the n-gram's own probability
    as the weight. Back-off weights are then set so that each history's distribution sums to one.
    """
    begin, end = model.words.ids["<s>"], model.words.ids["</s>"]
    joint = dict(model.orders[0]) | {(begin,): model.orders[0][end,]}
    worth: dict[Gram, float] = {}
    for grams in model.orders[1:]:
        for gram, value in grams.items():
            total = joint.get(gram[:-1], _NEVER) + value
            if grams is not model.orders[-1]:
                joint[gram] = total
            backed_off = model.backoffs.get(gram[:-1], 0.0) + model.log_probability(gram[1:])
            worth[gram] = 10**total * abs(value - backed_off)
    if len(worth) <= most:
        return model
    kept = set(sorted(worth, key=worth.__getitem__, reverse=True)[:most])
    kept |= {gram[:length] for gram in kept for length in range(2, len(gram))}
    pruned = Ngrams([model.orders[0]], {}, model.words)
    for grams in model.orders[1:]:
        remaining = {gram: value for gram, value in grams.items() if gram in kept}
        masses: dict[Gram, list[float]] = {}
        for gram, value in remaining.items():
            mass = masses.setdefault(gram[:-1], [0.0, 0.0])
            mass[0] += 10**value
            mass[1] += 10 ** pruned.log_probability(gram[1:])
        pruned.orders.append(remaining)
        for history, (explicit, lower) in masses.items():
            pruned.backoffs[history] = math.log10(max(1 - explicit, 1e-9) / max(1 - lower, 1e-9))
    return pruned


def _write_by_number(model: Ngrams, path: Path) -> None:
    """A clean ARPA file whose words are their ids, so that kaldilm meets nothing it would abort on."""
    begin, end = model.words.ids["<s>"], model.words.ids["</s>"]
    orders = [model.orders[0]]
    for grams in model.orders[1:]:
        usable = {
            g: v
            for g, v in grams.items()
            if begin not in g[1:] and end not in g[:-1] and g[:-1] in orders[-1]
        }
        if not usable:
            break
        orders.append(usable)
    with open(path, "w") as file:
        file.write("\\data\\\n" + "".join(f"ngram {n}={len(grams)}\n" for n, grams in enumerate(orders, 1)))
        for order, grams in enumerate(orders, 1):
            file.write(f"\n\\{order}-grams:\n")
            for gram, value in grams.items():
                backoff = f"\t{model.backoffs.get(gram, 0.0):.7g}" if order < len(orders) else ""
                file.write(f"{value:.7g}\t{' '.join(map(str, gram))}{backoff}\n")
        file.write("\n\\end\\\n")


def grammar_fst(model: Ngrams) -> Fst:
    """G, whose back-off arcs have #0 as input label."""
    ids = model.words.ids
    require("#0" in ids, "the word list lacks #0, which a language model needs")
    with tempfile.TemporaryDirectory() as folder:
        arpa, symbols, output = (Path(folder) / name for name in ("lm.arpa", "words.txt", "G.fst"))
        _write_by_number(model, arpa)
        symbols.write_text("".join(f"{number} {number}\n" for number in sorted({0, *ids.values()})))
        # In a process of its own: kaldilm writes to the terminal, and ends the process on an error.
        program = (
            "import sys, kaldilm; a = sys.argv; "
            "kaldilm.arpa2fst(a[1], a[2], a[3], a[4], a[5], read_symbol_table=a[6])"
        )
        arguments = [arpa, output, ids["<s>"], ids["#0"], ids["</s>"], symbols]
        done = subprocess.run(
            [sys.executable, "-P", "-c", program, *map(str, arguments)], capture_output=True
        )
        if done.returncode or not os.path.exists(output):
            raise SpkadaptError(
                f"the language model could not be compiled: {done.stderr.decode(errors='replace')[-300:]}"
            )
        return read_fst(output)
