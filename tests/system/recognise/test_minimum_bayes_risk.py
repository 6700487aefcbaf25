import json
from pathlib import Path

import numpy as np
import pytest
from commands import spk, table

from spkadapt import System, read_data_dir
from spkadapt.core.errors import UtteranceError
from spkadapt.io.fst.lattice import LATTICE
from spkadapt.search.confidence import calibrated, sausage
from spkadapt.search.paths import arc_costs
from spkadapt.system.recognise.recogniser import Recogniser

# So little weight on the sound leaves many words in doubt.
SCALE = 0.004
UNSURE = f"--acoustic-scale={SCALE} --lattice-beam=5 --condition-audio=false"


def transcribed(options):
    return spk(f"transcribe {UNSURE} {options} system data/test_enrol1").out


@pytest.mark.parametrize("options", ["", "--profiles=profiles --refine=true"])
def test_the_words_and_confidences_are_those_of_the_confusion_network(studio, options):
    spk("enrol --method=fmllr-offset system data/test_enrol5 profiles")
    report = json.loads(transcribed(f"{options} --decode-mbr=true --format=json --lattices=ark:lat"))
    lattices, spell = table("lat", LATTICE), System("system").lang.words.spell
    for utterance in report["utterances"]:
        lattice, words = lattices[utterance["key"]], utterance["words"]
        chosen = [one for one in sausage(lattice, arc_costs(lattice, SCALE)).chosen if one.word]
        assert [word["word"] for word in words] == spell([one.word for one in chosen])
        np.testing.assert_allclose(
            [word["confidence"] for word in words], calibrated([one.posterior for one in chosen]), atol=0.01
        )
        times = [word[edge] for word in words for edge in ("start", "end")]
        assert times == sorted(times) and all(word["end"] > word["start"] for word in words)
    plain = transcribed(f"{options} --decode-mbr=true")
    assert plain == transcribed(f"{options} --decode-mbr=true --lattices=ark:lat") != transcribed(options)


def test_a_system_keeps_the_setting_and_a_flag_overrides_it(studio):
    best, least_risk = transcribed(""), transcribed("--decode-mbr=true")
    spk("configure-system --decode-mbr=true system")
    spk("configure-system --passes=1 system")
    assert transcribed("") == least_risk != best == transcribed("--decode-mbr=false")


def test_words_that_cannot_be_aligned_give_way_to_the_best_path(studio, monkeypatch):
    def fail(*_):
        raise UtteranceError("no path")

    monkeypatch.setattr(Recogniser, "_aligned", fail)
    assert transcribed("--decode-mbr=true") == transcribed("")


def test_phrases_stay_whole(studio):
    sentences = read_data_dir("data/test").transcripts().values()
    Path("phrases").write_text("".join(f"{line}\n" for line in {" ".join(words) for words in sentences}))
    options = "--phrases=phrases --tolerance=1000"
    assert transcribed(f"{options} --decode-mbr=true") == transcribed(options)
