import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from commands import attempt, refusal, shell, spk
from scipy.signal import resample_poly
from systems import aligned_likelihood

import spkadapt
from spkadapt.experiment.rows import read_rows


def words(text):
    return {line.split()[0]: line.split()[1:] for line in text.splitlines()}


def wer(text):
    return spkadapt.count_errors(spkadapt.read_data_dir("data/test").transcripts(), words(text)).wer


@pytest.fixture
def voice(studio):
    """One speaker's enrolment utterance, and another utterance."""
    first = spkadapt.read_data_dir("data/test_enrol1").utterances[0]
    return first, spkadapt.read_data_dir("data/test").by_speaker()[first.speaker][0]


def test_adaptation_lowers_the_error_rate(trained):
    rates = {(row.method, row.enrol): row.errors().wer for row in read_rows(trained.glob("*.json"))}
    assert 0 < rates["si", "0"] < 50
    assert all(rates["default", enrol] < 0.85 * rates["si", "0"] for enrol in ("1", "5", "all"))


def test_the_commands_give_the_default_row_from_a_moved_system(studio, trained):
    spk("enrol system data/test_enrol1 profiles")
    shutil.move("system", "moved")
    heard = words(spk("transcribe --profiles=profiles --num-threads=2 moved data/test").out)
    (row,) = read_rows([trained / "default-1.json"])
    assert heard == {key: fields[2].split() for key, fields in row.utterances.items()}


def test_the_python_interface(studio):
    system = spkadapt.System.load("system")
    spkadapt.write_profiles("profiles", spkadapt.enrol(system, spkadapt.read_data_dir("data/test_enrol1")))
    found = spkadapt.transcribe(
        system, spkadapt.read_data_dir("data/test"), spkadapt.read_profiles("profiles")
    )
    assert {own.key: own.words for own in found} == words(
        spk("transcribe --profiles=profiles system data/test").out
    )
    spkadapt.write_matrices("ark:m.ark", [("a", np.eye(2, dtype="f4"))])
    assert dict(spkadapt.read_matrices("ark:m.ark"))["a"].tolist() == [[1, 0], [0, 1]]
    assert all(hasattr(spkadapt, name) for name in spkadapt.__all__)


@pytest.mark.parametrize(
    "options",
    [
        "--self-adaptation=unsupervised",
        "--self-adaptation=unsupervised --drop-words=0.3 --lattice-posteriors=false",
        "--self-adaptation=incremental",
    ],
)
def test_self_adaptation_helps(studio, options):
    assert wer(spk(f"transcribe {options} system data/test").out) < wer(
        spk("transcribe system data/test").out
    )


def test_incremental_adaptation_has_nothing_for_the_first_utterance(studio):
    plain, adapted = (
        spk(f"transcribe --format=ctm {o} system data/test").out
        for o in ("", "--self-adaptation=incremental")
    )
    first = spkadapt.read_data_dir("data/test").utterances[0].key
    assert plain != adapted
    assert [line for line in plain.splitlines() if first in line] == [
        line for line in adapted.splitlines() if first in line
    ]


def test_dropping_words_drops_their_speech(studio):
    seconds = []
    for share in (0, 0.5, 1):
        spk(f"enrol --unsupervised --drop-words={share} --method=nmf system data/test_enrol5 profiles")
        seconds.append(sum(own.seconds for own in spkadapt.read_profiles("profiles").values()))
    assert seconds[1] == pytest.approx(seconds[0] / 2, rel=0.2) and seconds[2] < 0.02 * seconds[0]


def test_the_default_follows_the_amount_of_speech(studio):
    spk("configure-system --plan=0.5:nmf,6:nmf+map system")
    for data, method in (
        ("--max-seconds=0.2 data/test_enrol1", "si"),
        ("data/test_enrol1", "nmf"),
        ("data/test_enrol5", "nmf+map"),
    ):
        spk(f"enrol system {data} profiles")
        assert {own.method for own in spkadapt.read_profiles("profiles").values()} == {method}


def test_a_profile_is_small_and_belongs_to_one_system(voice):
    spk(f"enrol --text='{' '.join(voice[0].words)}' system {voice[0].audio} me")
    (profile,) = spkadapt.read_profiles("me").values()
    assert Path("me").stat().st_size < 4500 + profile.memory.levels.size
    spk("make-system --beam=9 system data/lm.arpa regraphed")
    assert spk(f"transcribe --profiles=me regraphed {voice[1].audio}").out
    spk("train-pool --num-iters=1 data/test system other")
    spk("make-system other data/lm.arpa other")
    assert "another system" in refusal(f"transcribe --profiles=me other {voice[1].audio}")
    shutil.copytree("system/bases", "other/bases")
    assert "another system" in refusal(f"transcribe --profiles=me other {voice[1].audio}")
    assert "learnt for another model" in refusal("enrol --method=nmf other data/test_enrol1 profiles")


def test_every_way_of_giving_the_words_makes_the_same_profile(voice):
    said, key = " ".join(voice[0].words), Path(voice[0].audio).stem
    Path("plain.txt").write_bytes(f"{said.lower()}\r\n".encode("utf-16"))
    Path("keyed.txt").write_text(f"other WORDS\n{key}\t{said}\n")
    for number, text in enumerate((said, f"{said.capitalize()}.", "plain.txt", "keyed.txt")):
        spk(f"enrol --text='{text}' system {voice[0].audio} {number}")
    assert len({Path(str(number)).read_bytes() for number in range(4)}) == 1
    assert "1 transcript(s) for 2" in refusal(
        f"enrol --text=RED system {voice[0].audio} {voice[1].audio} profiles"
    )
    assert "no such file" in refusal(f"enrol --text=missing.txt system {voice[0].audio} profiles")


def test_speech_whose_words_are_mostly_unknown_is_decoded_instead(voice):
    assert "decoded instead" in spk(f"enrol --text='zork blorp RED' system {voice[0].audio} one").err
    spk(f"enrol system {voice[0].audio} two")
    assert Path("one").read_bytes() == Path("two").read_bytes()
    assert "no words" in refusal(f"enrol --text= system {voice[0].audio} three")


def test_a_recording_is_never_overwritten_by_profiles(voice):
    shutil.copy(voice[1].audio, "second.wav")
    assert "name PROFILES last" in refusal(f"enrol system {voice[0].audio} second.wav")
    assert Path("second.wav").read_bytes() == Path(voice[1].audio).read_bytes()


def test_any_rate_depth_and_channels_or_a_pipe(voice):
    samples = resample_poly(soundfile.read(voice[1].audio)[0], 441, 160)
    soundfile.write("wide é.flac", np.column_stack([np.zeros_like(samples), samples]), 44100, "PCM_24")
    (expected,) = words(spk(f"transcribe system {voice[1].audio}").out).values()
    assert words(spk("transcribe system 'wide é.flac'").out) == {"wide_é": expected}
    assert words(shell(f"cat {voice[1].audio} | spkadapt transcribe system -").out) == {"stdin": expected}


def test_bad_files_are_listed_and_the_rest_go_on(voice):
    soundfile.write("tiny.wav", np.zeros(10), 16000)
    Path("broken.wav").write_bytes(b"RIFF....WAVE")
    files = f"tiny.wav {voice[1].audio} broken.wav"
    outcome = attempt(f"transcribe system {files}")
    assert (
        outcome.status
        and len(words(outcome.out)) == 1
        and "skipping tiny" in outcome.err
        and "skipping broken" in outcome.err
    )
    spk(f"enrol --max-skipped=2 system {files} me")


def test_ctm_has_the_words_in_order_with_confidences(voice):
    lines = [
        line.split() for line in spk(f"transcribe --format=ctm system {voice[1].audio}").out.splitlines()
    ]
    assert [[line[4] for line in lines]] == list(
        words(spk(f"transcribe system {voice[1].audio}").out).values()
    )
    assert (np.diff([float(line[2]) for line in lines]) > 0).all() and all(
        0 < float(line[5]) <= 1 for line in lines
    )


def test_a_system_directory_never_runs_a_command(voice):
    shutil.move("system", "touch ran |")
    assert spk(f"transcribe 'touch ran |' {voice[1].audio}").out and not Path("ran").exists()


def test_mistakes_name_their_remedy(studio):
    assert "learn-bases --method=kev" in refusal("enrol --method=kev system data/test_enrol1 profiles")
    assert "not a system directory" in refusal("transcribe data data/test")
    settings = json.loads(Path("system/system.json").read_text())
    Path("system/system.json").write_text(json.dumps(settings | {"$version": 99}))
    assert "upgrade spkadapt" in refusal("transcribe system data/test")


def test_every_kind_of_basis_is_learnt_and_used(studio):
    chains = [
        "mllr-sat+mllr",
        "mllr-sat-inverse+mllr-diag",
        "mllr-sat-classes+mllr-diag",
        "fmllr-diag+nmf-ge",
        "kev-robust",
        "ekev",
        "rsw",
        "basis-fmllr",
    ]
    spk(f"learn-bases --num-threads=2 {' '.join(f'--method={chain}' for chain in chains)} data/train system")
    unadapted = wer(spk("transcribe system data/test").out)
    likelihood, rates = aligned_likelihood("system", "data/test"), []
    for chain in chains:
        spk(f"enrol --method={chain} system data/test_enrol5 profiles")
        rates.append(wer(spk("transcribe --profiles=profiles system data/test").out))
        assert aligned_likelihood("system", "data/test", "profiles") > likelihood + 0.15, chain
    assert np.mean(rates) < 0.95 * unadapted


def test_apply_adaptation_writes_a_kaldi_model_that_decodes_alike(voice):
    speaker = voice[0].speaker
    spk("enrol system data/test_enrol1 profiles")
    assert "--write-" in refusal(f"apply-adaptation --profiles=profiles system {speaker} own.mdl")
    spk(
        f"apply-adaptation --profiles=profiles --write-transform=own.mat --write-warp=warp "
        f"system {speaker} own.mdl"
    )
    assert Path("own.mdl").read_bytes().startswith(b"\0B<TransitionModel>")
    Path("speaker").write_text(speaker)
    spk("subset-data-dir --spk-list=speaker data/test own")
    search = spkadapt.System.load("system").settings.search
    for step in (
        "compute-mfcc-feats --use-energy=false --vtln-map=ark:warp --utt2spk=own/utt2spk "
        "scp:own/wav.scp ark:1",
        "compute-cmvn-stats --spk2utt=ark:own/spk2utt ark:1 ark:cmvn",
        "apply-cmvn --utt2spk=ark:own/utt2spk ark:cmvn ark:1 ark:2",
        "splice-feats ark:2 ark:3",
        "transform-feats system/final.mat ark:3 ark:4",
        "transform-feats own.mat ark:4 ark:5",
        f"gmm-decode-faster --acoustic-scale={search.acoustic_scale} --beam={search.beam} "
        "own.mdl system/HCLG.fst ark:5 ark,t:ids",
    ):
        spk(step)
    assert words(spk("int2sym -f 2- lang/words.txt ids").out) == words(
        spk("transcribe --condition-audio=false --profiles=profiles system own").out
    )


@pytest.mark.parametrize("option", ["--rounds", "--unsupervised --unsupervised-rounds"])
def test_each_round_starts_from_the_last_fit_and_improves_on_it(studio, option):
    likelihoods = []
    for rounds in (1, 2, 4):
        spk(f"enrol --method=map --passes=1 {option}={rounds} system data/test_enrol5 profiles")
        likelihoods.append(aligned_likelihood("system", "data/test_enrol5", "profiles"))
    assert likelihoods[0] + 0.01 < likelihoods[1] < likelihoods[2]
