"""Models of the Montreal Forced Aligner: its own toy ones, and one of ours in its form."""

import json
import math
import shutil
import unicodedata
import zipfile
from pathlib import Path

import pytest
from commands import refusal, spk

from spkadapt import System, count_errors, read_data_dir
from spkadapt.graph.lang import plain_name


@pytest.fixture
def pack(studio):
    """Writes the small synthetic system as model.zip, with some of its settings changed."""
    spk("export-kaldi system out")
    context, lang = System("system").acoustics.front_end.context, System("system").lang
    features = {"type": "mfcc", "dither": 1, "high_frequency": 8000, "energy_floor": 0, "use_pitch": False}
    features |= {"splice_left_context": context.left_context, "splice_right_context": context.right_context}
    meta = {
        "version": "3.1.0",
        "architecture": "gmm-hmm",
        "optional_silence_phone": "SIL",
        "oov_phone": "SIL",
    }
    meta["phones"] = sorted({plain_name(name) for name in lang.phones.names.values() if name.endswith("_B")})

    def write(table=None, top=None, **changes):
        with zipfile.ZipFile("model.zip", "w") as archive:
            for name, source in (("final.mdl", "final.mdl"), ("tree", "tree"), ("lda.mat", "final.mat")):
                archive.write(f"out/exp/{source}", f"model/{name}")
            archive.writestr(
                "model/meta.json", json.dumps(meta | {"features": features | changes} | (top or {}))
            )
            archive.writestr("__MACOSX/model/._final.mdl", "")
            if table:
                archive.writestr("model/phones.txt", table)

    write()
    return write


def test_an_imported_model_recognises_as_the_original_does(pack):
    spk("import-mfa model.zip data/lexicon.txt imported")
    assert System("imported").lang.phones.ids.items() <= System("system").lang.phones.ids.items()
    assert "--lm or --phrases" in refusal("transcribe imported data/test")
    spk("enrol imported data/test_enrol5 profiles")
    lines = spk("transcribe --lm=data/lm.arpa --profiles=profiles imported data/test").out.splitlines()
    hypotheses = {key: words for key, *words in map(str.split, lines)}
    assert count_errors(read_data_dir("data/test").transcripts(), hypotheses).wer < 15


def test_phones_that_unicode_writes_in_two_ways(pack):
    phone = System("system").lang.plain_phone(6)
    table = Path("out/lang/phones.txt").read_text().replace(f"\n{phone}_", "\ne\u0303_")
    pack(table)
    entries = (
        [word, *("e\u0303" if p == phone else p for p in phones)]
        for word, *phones in map(str.split, Path("data/lexicon.txt").read_text().splitlines())
    )
    text = "\n".join(map(" ".join, entries))
    for form in ("NFC", "NFD"):
        Path("dictionary").write_text(unicodedata.normalize(form, text))
        assert "left out" not in spk("import-mfa model.zip dictionary imported").err
        spk("export-kaldi imported again")
        assert "0" not in [
            n
            for line in Path("again/lang/phones/align_lexicon.int").read_text().splitlines()
            for n in line.split()[2:]
        ]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"use_pitch": True}, "projection"),
        ({"pitch": True, "use_pitch": None}, "projection"),
        ({"use_pitch": "perhaps"}, "use_pitch=perhaps"),
        ({"use_pitch": True, "max_f0": 20}, "max-f0"),
        ({"uses_voiced": True}, "uses_voiced=true"),
        ({"type": "plp"}, "feature_type=plp"),
        ({"whitening": 2}, "whitening=2"),
        ({"top": {"architecture": "ivector"}}, "architecture=ivector"),
        ({"top": {"phones": ["a"]}}, "as many phones"),
        ({"num_coefficients": "many"}, "num"),
        ({"splice_left_context": 9}, "projection"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_named(pack, changes, cause):
    pack(**changes)
    assert cause in refusal("import-mfa model.zip data/lexicon.txt imported")
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    ("name", "stated", "option", "language"),
    [
        ("french_mfa.zip", "unknown", "", "fr"),
        ("french_mfa.zip", "german", "", "de"),
        ("my.zip", None, "--language=Spanish", "es"),
        ("my.zip", None, "", ""),
    ],
)
def test_the_language_is_given_stated_or_named(pack, name, stated, option, language):
    pack(top={"language": stated})
    Path("model.zip").rename(name)
    spk(f"import-mfa {option} {name} data/lexicon.txt imported")
    assert System("imported").lang.language == language


def test_the_dictionarys_probabilities_of_pauses_are_kept(pack):
    lines = [line.split(maxsplit=1) for line in Path("data/lexicon.txt").read_text().splitlines()]
    Path("dictionary").write_text(
        "".join(f"{word}\t0.001\t0.2\t1.5\t0.5\t{phones}\n" for word, phones in lines)
    )
    spk("import-mfa model.zip dictionary imported")
    lang = System("imported").lang
    (costs,) = lang.lexicon.costs(lang.find_word(lines[-1][0]), lang.optional_silence).values()
    assert [math.exp(-cost) for cost in costs] == pytest.approx([0.01 * 0.5 * 0.8, 0.01 * 0.5 * 0.2, 3])


def test_wrong_files(pack):
    Path("other").write_text("word x y z\n")
    assert "dictionary that goes with it" in refusal("import-mfa model.zip other imported")
    Path("other").write_text(Path("data/lexicon.txt").read_text() + "word x y z\n")
    assert "are left out" in spk("import-mfa model.zip other imported").err
    Path("cut.zip").write_bytes(Path("model.zip").read_bytes()[:5000])
    assert "not a zip archive" in refusal("import-mfa cut.zip other imported")
    assert "with final.mdl and tree" in refusal("import-mfa data other imported")


@pytest.mark.parametrize(
    ("model", "dictionary"),
    [("mono_model", "test_basic.txt"), ("acoustic_g2p_output_model", "english_us_mfa_reduced.dict")],
)
def test_the_aligners_own_toy_models(shared, english, reading, model, dictionary):
    shutil.copy(reading[0].audio, audio := f"speech{Path(reading[0].audio).suffix}")
    Path("speech.txt").write_text("this is the acoustic corpus\n")
    spk(f"import-mfa {shared}/mfa/{model}.zip {shared}/mfa/{dictionary} system")
    assert System("system").lang.plain_phone(1) == "sil"
    spk(f"enrol system {audio} profiles")
    spk(f"align --profiles=profiles system {audio} speech.txt speech.ctm")
    words = [line.split()[4] for line in Path("speech.ctm").read_text().splitlines()]
    assert words == Path("speech.txt").read_text().split()
    assert "this is" in spk(f"transcribe --phrases=speech.txt --tolerance=100 system {audio}").out
