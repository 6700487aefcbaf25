"""The demo: training, adaptation and decoding on a small corpus of synthetic speech."""

import logging
from collections.abc import Iterator
from pathlib import Path

from spkadapt.corpora import synthetic
from spkadapt.experiment.rows import Row, evaluate
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.arpa import grammar_fst, read_arpa
from spkadapt.graph.hclg import make_hclg
from spkadapt.graph.lang import LangOptions, make_lang
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.data.datadir import DataDir, read_data_dir
from spkadapt.system.directory.settings import Settings, parse_plan
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.learning import learn_bases
from spkadapt.train.em import Schedule
from spkadapt.train.monophone import train_monophones
from spkadapt.train.pool import PoolOptions, train_pool
from spkadapt.train.projection import ProjectionOptions, train_lda_mllt
from spkadapt.train.triphone import TreeOptions
from spkadapt.train.workers import Workers

log = logging.getLogger("spkadapt")
_PLAN = "vtln+eigenvoice+nmf"  # The recipes' plan, without the steps that take longest to train.
_ROWS = (("si", "0"), ("nmf", "1"), ("default", "1"), ("default", "5"), ("default", "all"))


def run_demo(folder: Path, corpus: synthetic.SyntheticOptions, threads: int = 1) -> Iterator[Row]:
    """Train a system and yield each scored row. Leaves `data`, `lang` and `system` in the folder."""
    data = folder / "data"
    log.info("synthesising %d voices", corpus.train_speakers + corpus.test_speakers)
    synthetic.prepare(data, corpus, threads)
    lang = make_lang(read_lexicon(data / "lexicon.txt"), folder / "lang", LangOptions())
    workers = Workers(read_data_dir(data / "train"), lang, threads)
    log.info("training monophones (the first run also compiles the kernels)")
    acoustics = train_monophones(workers, FrontEnd(), Schedule(300, 9, 2))
    log.info("training triphones with LDA and MLLT, then the shared pool")
    sizes = ProjectionOptions(30), TreeOptions(200), Schedule(1200, 10, 5)
    acoustics = train_lda_mllt(workers, acoustics, *sizes)
    acoustics = train_pool(workers, acoustics, PoolOptions(gaussians_per_state=32, num_iters=2))
    grammar = grammar_fst(read_arpa(data / "lm.arpa", lang.words))
    graph = make_hclg(lang, grammar, acoustics.tree, acoustics.model.transitions)
    plan = parse_plan(_PLAN)
    system = System.create(folder / "system", acoustics, lang, graph, Settings(plan=plan))
    learn_bases(system, workers, ["nmf", *(choice.method for choice in plan)])
    log.info("enrolling and decoding the test speakers")
    test = read_data_dir(data / "test")
    enrolments: dict[str, DataDir | str | None] = {"0": None, "all": "all"}
    enrolments |= {count: read_data_dir(data / f"test_enrol{count}") for count in ("1", "5")}
    for method, enrol in _ROWS:
        yield Row(method, enrol, "test", evaluate(system, test, method, enrolments[enrol], threads=threads))
