"""The same lines of shell on our launchers and on Kaldi's programs, in turn, on one core."""

import os
from pathlib import Path

import stock
from hot_paths import ALIGN, GRAPH, MODEL, POOL, SEARCH, alignments, features
from measure import command, process, show

import spkadapt
from spkadapt.io.data.datadir import AudioReader, write_data_dir
from spkadapt.io.files.text import read_lists

PATIENCE = 25  # Seconds. Each side runs three times, or until it has taken so long.


def paths():
    """Each side's programs."""
    if not Path("launchers").exists():
        command("link-kaldi launchers")
        if not stock.kaldi_path():
            print("KALDI_ROOT names no built Kaldi, so only our times are given.")
    return {"ours": str(Path("launchers").absolute())} | (
        {"kaldi": stock.kaldi_path()} if stock.kaldi_path() else {}
    )


def race(line):
    """Each side's least time. SIDE in the line is its name."""
    times = {side: [] for side in paths()}
    for _ in range(3):
        for side, path in paths().items():
            if sum(times[side]) < PATIENCE:
                script = f"PATH='{path}':$PATH; {line.replace('SIDE', side)}"
                times[side].append(process(["/bin/sh", "-ec", script]).seconds)
    return {side: min(listed) for side, listed in times.items()}


def report(work, times):
    show(work, times["ours"], "Kaldi" if "kaldi" in times else "", times.get("kaldi"))


def report_wer(lang, data, name="words"):
    words, wers = spkadapt.System(lang).lang.words, {}
    for side in paths():
        hypotheses = {key: words.spell(map(int, ids)) for key, ids in read_lists(f"{name}.{side}").items()}
        references = {key: text for key, text in read_lists(f"{data}/text").items() if key in hypotheses}
        wers[side] = spkadapt.count_errors(references, hypotheses).wer
    print("  WER " + ", ".join(f"{side} {wer:.2f}" for side, wer in wers.items()), flush=True)


def mfcc():
    report(
        "MFCC without dither, train",
        race("compute-mfcc-feats --dither=0 scp:exp/data/train/wav.scp ark:/dev/null"),
    )


def statistics():
    report("Statistics, train", race(f"gmm-acc-stats-ali {MODEL} {features('train')} {alignments()} acc"))


def alignment():
    lang = spkadapt.System("exp/lda-mllt").lang
    lines = (
        " ".join([key, *map(str, lang.word_ids(words))])
        for key, words in read_lists("exp/data/train/text").items()
    )
    Path("text.int").write_text("\n".join(lines) + "\n")
    graphs = f"compile-train-graphs exp/lda-mllt/tree {MODEL} exp/lang/L.fst ark:text.int ark:graphs"
    report(
        "Graphs and alignment, train", race(f"{graphs}; {ALIGN} ark:graphs {features('train')} ark:ali.SIDE")
    )


def fmllr():
    command(f"ali-to-post {alignments()} ark:1")
    command(f"weight-silence-post 0 {Path('exp/lang/phones/silence.csl').read_text()} {MODEL} ark:1 ark:post")
    line = f"gmm-est-fmllr --spk2utt=ark:exp/data/train/spk2utt {MODEL} {features('train')} ark:post ark:1"
    report("fMLLR, 125 speakers", race(line))


def decoding():
    line = f"gmm-decode-faster {SEARCH} {MODEL} {GRAPH} {features('dev')} ark,t:words.SIDE"
    report("Decoding dev", times := race(line))
    report_wer("exp/stages/lda-mllt", "exp/data/dev")
    pooled = line.replace(MODEL, POOL).replace(GRAPH, "exp/system/HCLG.fst").replace("SIDE", "ours")
    report("The same with our shared pool", times | {"ours": min(command(pooled).seconds for _ in range(2))})
    report_wer("exp/system", "exp/data/dev")


def subset(source, name, every):
    """Some of the speakers."""
    Path(name).mkdir(parents=True)
    write_data_dir(Path(name), spkadapt.read_data_dir(source).shard(0, every))


def lattices():
    """On every eighth utterance of LibriSpeech's dev."""
    if not Path("large/stages/lda-mllt/HCLG.fst").exists():
        print("Lattices with the 72k-word graph need what `make papers` leaves; give --large.")
        return
    system, data = spkadapt.System("large/stages/lda-mllt"), spkadapt.read_data_dir("large/data/dev")
    front_end, reader = system.acoustics.front_end, AudioReader()
    spkadapt.write_matrices(
        "ark:read", ((u.key, front_end.features(reader.read(u), u.key)) for u in data.utterances[::8])
    )
    search = "--beam=13 --max-active=3000 --lattice-beam=6 --acoustic-scale=0.0833 --allow-partial"
    files = (
        f"{system.directory}/final.mdl {system.directory}/HCLG.fst ark:read ark:/dev/null ark,t:words.SIDE"
    )
    report("Lattices with the 72k-word graph", race(f"gmm-latgen-faster {search} {files}"))
    report_wer(system.directory, "large/data/dev")


def script():
    """On every fourth speaker of dev, with the script's defaults and its scoring."""
    scripts, times = Path(os.environ.get("SPKADAPT_DATA", ""), "kaldi-scripts"), {}
    if not scripts.is_dir():
        print("decode_fmllr.sh needs SPKADAPT_DATA, with kaldi-scripts in it.")
        return
    for side, path in paths().items():
        command(f"export-kaldi exp/stages/lda-mllt {side}")
        subset("exp/data/dev", f"{side}/data", 4)
        stock.lay_out(Path(side), scripts, path)
        stock.run(Path(side), "steps/make_mfcc.sh --nj 1 data; steps/compute_cmvn_stats.sh data")
        line = f"cd {side}; steps/decode_fmllr.sh --nj 1 --acwt 0.0625 exp/graph data exp/decode"
        times[side] = process(["/bin/bash", "-ec", line]).seconds
    report("Stock decode_fmllr.sh, a quarter of dev", times)
    print("  WER " + ", ".join(f"{side} {stock.best_wer(Path(side, 'exp/decode'))}" for side in times))
