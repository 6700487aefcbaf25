"""The packaged system on real speech. The bounds are loose: benchmarks/english.py has the figures."""

from pathlib import Path

import spkadapt
from spkadapt.system.directory.packed import PACKAGED


def error_rate(system, data, profiles=None):
    alone = (spkadapt.DataDir([utterance]) for utterance in data.without_text().utterances)
    words = {t.key: t.words for one in alone for t in spkadapt.transcribe(system, one, profiles)}
    said = {key: [word.lower() for word in text] for key, text in data.transcripts().items()}
    return spkadapt.count_errors(said, words).wer


def test_the_package_holds_at_most_16_mb_with_its_credits():
    files = {path.name: path.stat().st_size for path in (PACKAGED / "english").rglob("*")}
    assert {"README.md", "NOTICE", "final.mdl"} <= files.keys() and sum(files.values()) <= 16_000_000


def test_one_sentence_lowers_the_errors(english, shared):
    system, corpus = spkadapt.System.load("english"), shared / "corpora/librispeech"
    data = spkadapt.DataDir(spkadapt.read_data_dir(corpus / "dev").utterances[::6])
    before = error_rate(system, data)
    after = error_rate(system, data, spkadapt.enrol(system, corpus / "dev_enrol1"))
    assert before < 33 and after < 0.88 * before


def test_a_profile_of_release_0_2_still_fits(english):
    """It is of synthetic speech. A later model must leave this one in the package."""
    (profile,) = spkadapt.read_profiles(Path(__file__).parents[1] / "formats/english-0.2.profiles").values()
    assert profile.adapted(spkadapt.System.load("english")).transform is not None
