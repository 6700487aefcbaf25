"""Writing a directory again: what goes, what stays, and what the user is told."""

import json
import os
import threading
from pathlib import Path

import pytest

from spkadapt.core.errors import InputError, SpkadaptError
from spkadapt.io.files.directories import amending, new_directory


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(folder, files):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def write(folder, kind, files):
    with new_directory(Path(folder), kind) as new:
        put(new, files)


def held(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(f.relative_to(folder)): f.read_text() for f in files if not f.name.startswith(".spkadapt-")}


def test_results_accumulate_beside_the_users_files(caplog):
    put("subs", {"talk.wav": "sound"})
    write("subs", "results", {"a.srt": "a", "b.srt": "b"})
    write("subs", "results", {"b.srt": "b again", "c.srt": "c"})
    assert held("subs") == {"talk.wav": "sound", "a.srt": "a", "b.srt": "b again", "c.srt": "c"}
    assert not caplog.text


def test_a_corrected_result_keeps_its_name_however_often_it_is_in_the_way(caplog):
    write("out", "results", {"a.srt": "1"})
    put("out", {"a.srt": "x", "b.srt": "mine"})
    for run in "23":
        write("out", "results", {"a.srt": run, "b.srt": run})
    assert held("out") == {"a.srt": "x", "a~new.srt": "3", "b.srt": "mine", "b~new.srt": "3"}
    assert "a.srt (see a~new.srt)" in caplog.text
    put("out", {"a~new.srt": "y"})
    write("out", "results", {"a.srt": "4"})
    assert [held("out")[name] for name in ("a.srt", "a~new.srt", "a~new2.srt")] == ["x", "y", "4"]


@pytest.mark.parametrize("marker", [".spkadapt-results", ".spkadapt-textgrid"])
def test_results_without_a_record_give_way_and_are_kept(marker, caplog):
    put("out", {marker: "", "a.srt": "old a", "b.srt": "old b", "same.srt": "s"})
    write("out", "results", {"a.srt": "1", "same.srt": "s"})
    write("out", "results", {"a.srt": "2", "b.srt": "2", "same.srt": "2"})
    new = dict.fromkeys(["a.srt", "b.srt", "same.srt"], "2")
    assert held("out") == new | {"a~old.srt": "old a", "b~old.srt": "old b"}
    assert "a~old.srt" in caplog.text
    assert not Path("out", marker).exists()  # By which an earlier release would delete the whole folder.


def test_a_rerun_removes_what_is_ours_and_keeps_what_is_not(caplog):
    write("s", "system", {"final.mdl": "1", "system.json": "1", "rescoring": "1", "lang/words.txt": "1"})
    for name in ("bases/nmf", "system.json"):
        with amending(Path("s"), "system", Path("s", name)):
            put("s", {name: "learnt"})
    put("s", {"notes": "n", "lang/notes": "n", "lang/words.txt": "edited", "HCLG.fst": "added"})
    new = {"final.mdl": "2", "system.json": "2", "lang/words.txt": "2"}
    write("s", "system", new)
    backups = {".backup/1/lang/words.txt": "edited", ".backup/1/HCLG.fst": "added"}
    assert held("s") == new | {"notes": "n", "lang/notes": "n"} | backups
    assert "s/.backup/1: HCLG.fst, lang/words.txt" in caplog.text and not Path("s/bases").exists()
    put("s", {"lang/words.txt": "edited again"})
    write("s", "system", new)
    assert backups.items() | {(".backup/2/lang/words.txt", "edited again")} <= held("s").items()


def test_amending_an_edited_file_leaves_it_the_users():
    write("s", "system", {"system.json": "1"})
    put("s", {"system.json": "edited"})
    with amending(Path("s"), "system", Path("s/system.json")):
        put("s", {"system.json": "edited, with a plan"})
    write("s", "system", {"system.json": "2"})
    assert held("s")[".backup/1/system.json"] == "edited, with a plan"


def test_a_grammar_stays_until_the_words_change():
    write("lang", "lang", {"words.txt": "1"})
    put("lang", {"G.fst": "g"})
    os.utime("lang/words.txt", (0, 0))
    write("lang", "lang", {"words.txt": "1"})
    assert held("lang") == {"words.txt": "1", "G.fst": "g"}
    assert Path("lang/words.txt").stat().st_mtime > 0  # Or make would run the stage for ever.
    write("lang", "lang", {"words.txt": "2"})
    assert held("lang") == {"words.txt": "2", ".backup/1/G.fst": "g"}


def test_files_copied_onto_themselves_stay_the_users():
    write("s", "system", {"final.mdl": "1"})
    put("s", {"notes": "n"})
    write("s", "system", held("s"))
    write("s", "system", {"final.mdl": "2"})
    assert held("s") == {"final.mdl": "2", "notes": "n"}


@pytest.mark.parametrize("record", [{".spkadapt-data": ""}, {".spkadapt-data.json": "{damaged"}])
def test_without_a_record_nothing_is_deleted_and_nothing_stale_stays(record):
    put("d", record | {"wav.scp": "1", "segments": "1", "utt2spk": "same", "a.wav": "sound"})
    write("d", "data", {"wav.scp": "2", "utt2spk": "same"})
    write("d", "data", {"wav.scp": "3", "utt2spk": "3"})
    backups = {".backup/1/wav.scp": "1", ".backup/1/segments": "1"}
    assert held("d") == {"wav.scp": "3", "utt2spk": "3", "a.wav": "sound"} | backups


def test_a_record_of_version_1_is_read():
    record = '{"files": {"text": "6b86b273ff34fce19d6b804eff5a3f57"}, "version": 1}'
    put("d", {".spkadapt-data.json": record, "text": "1"})
    write("d", "data", {"wav.scp": "2"})
    assert held("d") == {"wav.scp": "2"}


def test_a_later_record_is_refused():
    put("d", {".spkadapt-data.json": json.dumps({"version": 2}), "text": "1"})
    with pytest.raises(InputError, match="later spkadapt"):
        write("d", "data", {"text": "2"})


def test_nothing_is_changed_through_a_link_inside():
    write("s", "system", {"final.mdl": "1", "lang/words.txt": "1", "lang/topo": "1"})
    Path("s/lang").rename("elsewhere")
    Path("s/lang").symlink_to("../elsewhere")
    Path("link").symlink_to("s")
    write("link", "system", {"final.mdl": "2", "lang/words.txt": "2"})
    assert held("elsewhere") == {"words.txt": "1", "topo": "1"}
    assert Path("link").is_symlink() and Path("s/lang/words.txt").read_text() == "2"


def test_the_working_directory_stays_the_same_directory():
    for run in "12":
        write(".", "data", {"text": run})
        assert Path("text").read_text() == run


@pytest.mark.parametrize("failing", range(7))
@pytest.mark.parametrize("error", [KeyboardInterrupt, PermissionError])
def test_a_failure_among_the_renames_changes_nothing(failing, error, monkeypatch):
    write("d", "data", {"wav.scp": "1", "text": "1", "segments": "1"})
    put("d", {"text": "edited"})
    before, rename, count = held("d"), Path.rename, iter(range(99))
    new = dict.fromkeys(["wav.scp", "text", "utt2spk", "spk2utt"], "2")

    def unreliable(source, target):
        if next(count) == failing:
            raise error
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", unreliable)
    with pytest.raises((KeyboardInterrupt, SpkadaptError)):
        write("d", "data", new)
    assert held("d") == before
    write("d", "data", new)
    assert held("d") == new | {str(next(Path("d").glob(".backup/*/text")).relative_to("d")): "edited"}


def test_runs_at_once_all_keep_their_results():
    together = threading.Barrier(6)

    def run(number):
        with new_directory(Path("out"), "results") as new:
            put(new, {f"{number}.srt": "1"})
            together.wait(30)

    runs = [threading.Thread(target=run, args=[number]) for number in range(6)]
    for thread in runs:
        thread.start()
    for thread in runs:
        thread.join()
    names = [f"{number}.srt" for number in range(6)]
    assert held("out") == dict.fromkeys(names, "1") and os.listdir() == ["out"]
    write("out", "results", dict.fromkeys(names, "2"))
    assert held("out") == dict.fromkeys(names, "2")
