import base64
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import refusal, spk

from spkadapt.core.errors import InputError
from spkadapt.experiment.latent import check_shares, latent_section, leave_one_out
from spkadapt.experiment.rows import Row, read_rows
from spkadapt.methods.registry import entries_of
from spkadapt.system.directory.system import System

EVALUATE = "evaluate system data/test"


def test_shards_join_into_the_whole_row(studio, trained):
    for shard in range(1, 8):  # One more than there are speakers.
        spk(f"{EVALUATE} --enrol=data/test_enrol1 --shard={shard}/7 {shard}.json")
    assert read_rows(Path().glob("?.json")) == read_rows([trained / "default-1.json"])


def test_a_shared_first_pass_gives_the_same_row(studio):
    spk("transcribe --lattices=ark:first.lat system data/test")
    spk(f"{EVALUATE} --method=nmf --enrol=all fresh.json")
    spk(f"{EVALUATE} --method=nmf --enrol=all --first-pass=ark:first.lat reused.json")
    assert read_rows(["fresh.json"]) == read_rows(["reused.json"])


def test_equivalent_words_change_the_last_line_and_not_the_row(studio):
    words = "=".join(sorted({line.split()[0] for line in Path("data/lexicon.txt").read_text().splitlines()}))
    plain, merged = (
        float(re.search(r"WER (\S+)", spk(f"{EVALUATE} --method=si {options}").err)[1])
        for options in ("plain.json", f"--equivalent={words} merged.json")
    )
    assert merged < plain and read_rows(["plain.json"]) == read_rows(["merged.json"])


def test_the_report_is_one_page_with_the_table_of_results(studio, trained):
    for seconds, draw in ((0.25, 0), (0.25, 1), (4, 0)):
        spk(f"{EVALUATE} --enrol=data/test_enrol5 --seconds={seconds} --draw={draw} p{seconds}-{draw}.json")
    spk("analyse-nmf system data/train nmf.html")
    files = " ".join(map(str, [*sorted(trained.glob("*.json")), *Path().glob("p*.json")]))
    spk(f"report --section=nmf.html --write-curve=curve.svg {files} out")
    header, *lines = (line.split("\t") for line in Path("out/results.tsv").read_text().splitlines())
    assert header == ["method", "enrol", "set", "wer", "errors", "words"] and len(lines) == 5
    assert all(line[3] == f"{100 * int(line[4]) / int(line[5]):.2f}" for line in lines)
    page = Path("out/report.html").read_text()
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 3 and "Gender" in page
    assert all(line[3] in page for line in lines) and "<svg" in Path("curve.svg").read_text()


@pytest.mark.parametrize("method", ["fmllr", "si", "vtln"])
def test_analyse_nmf_refuses_a_chain_that_ends_in_no_vector(studio, method):
    assert "are not a vector" in refusal(f"analyse-nmf --method={method} system data/test_enrol1 nmf.html")
    assert not Path("nmf.html").exists()


@pytest.mark.parametrize(
    ("other", "reason"), [([0.6, -0.1], "negative"), ([0.6, 0.6], "more than 1"), ([0.2] * 3, "in length")]
)
def test_only_shares_are_analysed(other, reason):
    shares = [np.array([0.3, 0.7]), np.zeros(2)]
    check_shares(shares, "any")
    with pytest.raises(InputError, match=reason):
        check_shares([*shares, np.array(other)], "any")


def test_a_single_latent_vector_is_analysed():
    coefficients = {speaker: np.ones(1) for speaker in "abc"}
    check_shares(list(coefficients.values()), "nmf")
    assert "Gender" in latent_section(coefficients, {"spk2gender": dict(zip("abc", "ffm"))})


def test_names_stay_text_and_sets_pool(tmp_path):
    for name, heard in (("<script>a", "O"), ("b", "TWO")):
        Row("<img src=x>", "0", name, {"key": ["speaker", "OH", heard]}).write(tmp_path / f"{name[-1]}.json")
    spk(
        f"report '--title=<i>' --equivalent=O=OH '--pool=both=<script>a,b' "
        f"{tmp_path}/a.json {tmp_path}/b.json {tmp_path}"
    )
    assert not re.search("<script|<img|<i>", (tmp_path / "report.html").read_text())
    assert (tmp_path / "results.tsv").read_text().splitlines()[-1] == "<img src=x>\t0\tboth\t50.00\t1\t2"


def write_row(folder, method, name, errors, enrol="1"):
    """Ten words for each speaker, with these numbers of errors."""
    texts = {
        f"{name}{i}": [f"{name}{i}", "A " * 10, "B " * n + "A " * (10 - n)] for i, n in enumerate(errors)
    }
    Row(method, enrol, name, texts).write(folder / f"{method}-{name}.json")


def test_adaptation_gets_no_credit_for_the_defaults_better_search(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("unadapted").mkdir()
    write_row(tmp_path, "si", "dev", [6, 6, 6], "0")
    write_row(tmp_path, "default", "dev", [2, 2, 5])
    write_row(tmp_path / "unadapted", "default", "dev", [4, 4, 4], "0")

    def panels(more):
        spk(f"report si-dev.json default-dev.json {more} out")
        (plot,) = re.findall('base64,([^"]+)', Path("out/report.html").read_text())
        return re.findall(r"Enrol \d: \d better, \d worse", base64.b64decode(plot).decode())

    assert panels("") == ["Enrol 1: 3 better, 0 worse"]
    assert panels("unadapted/default-dev.json") == ["Enrol 1: 2 better, 1 worse"]


def test_comparisons_are_paired_and_cover_pooled_sets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, errors in (("dev", [2, 8, 4, 10, 2, 6]), ("eval", [4, 2, 10, 6, 8, 2])):
        write_row(tmp_path, "old", name, errors)
        write_row(tmp_path, "half", name, [count // 2 for count in errors])
        write_row(tmp_path, "other", name, errors[::-1])
    files = " ".join(sorted(map(str, Path().glob("*.json"))))
    spk(f"report --pool=both=dev,eval --compare=1/old,1/half --compare=1/old,1/other {files} out")
    header, *lines = (line.split("\t") for line in Path("out/comparisons.tsv").read_text().splitlines())
    assert header == ["before", "after", "set", "wer_before", "wer_after", "gain", "low", "high", "p"]
    # Each speaker halves, so every resample does, however much the speakers differ.
    assert lines[2] == ["1/old", "1/half", "both", "53.33", "26.67", "50.00", "50.00", "50.00", "0.0002"]
    gain, low, high, p = map(float, lines[5][5:])
    assert low < -10 and gain == 0 and high > 10 and p > 0.5
    assert "<b>50.0%</b>" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("pair", "cause"),
    [
        ("1/old", "is not ENROL"),
        ("1/old,1/absent", "no set has both"),
        ("1/old,1/part", "differ in their speech"),
    ],
)
def test_rows_that_cannot_be_compared_are_refused(tmp_path, monkeypatch, pair, cause):
    monkeypatch.chdir(tmp_path)
    write_row(tmp_path, "old", "dev", [1, 2])
    write_row(tmp_path, "part", "dev", [1])
    assert cause in refusal(f"report --compare={pair} old-dev.json part-dev.json out")
    assert not Path("out").exists()


def test_a_model_that_needs_no_speech_is_scored_without_enrolment(studio):
    spk("learn-bases --method=sat --learn=sat.regrow=false data/train system")
    spk(f"{EVALUATE} --method=sat sat.json")
    (row,) = read_rows(["sat.json"])
    assert (row.method, row.enrol) == ("sat", "0") and row.errors().wer < 50
    system = System("system")
    basis = system.chain("sat").steps[0].basis
    system.add_basis(entries_of("sat"), replace(basis, common=basis.common[::-1].copy()))
    spk(f"{EVALUATE} --method=sat spoilt.json")
    assert read_rows(["spoilt.json"])[0].errors().wer > 70
    assert "needs --enrol" in refusal(f"{EVALUATE} --method=sat+fmllr row.json")


def test_leave_one_out_finds_real_classes_and_no_others(rng):
    labels = np.repeat(["f", "m"], 30)
    telling = np.vstack([rng.dirichlet([8, 1, 3], 30), rng.dirichlet([1, 8, 3], 30)])
    assert (leave_one_out(telling, labels) == labels).mean() > 0.95
    assert (leave_one_out(rng.dirichlet(np.full(40, 0.1), 60), labels) == labels).mean() < 0.7


def test_halves_split_each_speakers_utterances(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    utterances = {f"{name}{n}": [name, "A B", "A B" if n < 2 else "A"] for name in "xy" for n in (3, 1, 0, 2)}
    Row("si", "0", "dev", utterances).write("row.json")
    spk("report --halves=dev row.json out")
    lines = [line.split("\t")[2:4] for line in Path("out/results.tsv").read_text().splitlines()[1:]]
    assert lines == [["dev", "25.00"], ["dev_early", "0.00"], ["dev_late", "50.00"]]
    assert "no row's set" in refusal("report --halves=eval row.json out")
