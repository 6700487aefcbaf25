"""The workloads on which Kaldi was timed, from the speechocean762 recipe's directory."""

import itertools
import shutil
from pathlib import Path

import numpy as np
from measure import command, least, show, timed

import spkadapt
from spkadapt.io.audio import read_audio
from spkadapt.io.datadir import read_recordings
from spkadapt.io.fst import read_fst
from spkadapt.io.text import read_lists
from spkadapt.model.files import read_model
from spkadapt.model.scoring import GmmScorer
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.layout import SearchGraph
from spkadapt.train.em import accumulate, realign
from spkadapt.train.workers import Workers

SEARCH = "--beam=9 --max-active=1000 --acoustic-scale=0.0625"
MODEL, GRAPH = "exp/lda-mllt/final.mdl", "exp/stages/lda-mllt/HCLG.fst"
GRAPHS = f"compile-train-graphs --lang=exp/lang exp/lda-mllt/tree {MODEL} exp/lang/L.fst"
ALIGN = f"gmm-align-compiled --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=10 --retry-beam=40 {MODEL}"


def features(name):
    if not Path(name).exists():
        data = f"exp/data/{name}"
        command(f"compute-mfcc-feats --use-energy=false scp:{data}/wav.scp ark:1", 2)
        command(f"compute-cmvn-stats --spk2utt={data}/spk2utt ark:1 ark:cmvn")
        command(f"apply-cmvn --utt2spk={data}/utt2spk ark:cmvn ark:1 ark:2")
        command("splice-feats ark:2 ark:1")
        command(f"transform-feats exp/lda-mllt/final.mat ark:1 ark:{name}")
    return f"ark:{name}"


def both_core_counts(work, line, peer, theirs):
    one = least(line)
    show(work, one, peer, theirs)
    show("  on two threads", least(line, 2), "one thread", one)
    return one


def mfcc(kaldi):
    import kaldi_native_fbank as peer

    features("dev")
    ours = least("compute-mfcc-feats scp:exp/data/train/wav.scp ark:/dev/null")
    show("MFCC, train", ours, "Kaldi", kaldi(7.1))

    def with_peer():
        for path in list(read_recordings("exp/data/train/wav.scp").values())[::10]:
            computer = peer.OnlineMfcc(peer.MfccOptions())
            computer.accept_waveform(16000, read_audio(path).channel(0).tolist())
            computer.input_finished()

    show("", ours, "kaldi-native-fbank (ten times a tenth)", 10 * timed(with_peer))


def likelihoods(kaldi):
    table, model = features("dev"), read_model(MODEL)
    ours = both_core_counts(
        "All state likelihoods, dev", f"gmm-compute-likes {MODEL} {table} ark:/dev/null", "Kaldi", kaldi(184)
    )
    frames = sum(len(x) for _, x in spkadapt.read_matrices(table))
    block, packed = np.ones((1024, 2 * model.dim), "f4"), np.ones((2 * model.dim, model.num_gaussians), "f4")
    product = np.empty((len(block), model.num_gaussians), "f4")
    floor = timed(lambda: [np.matmul(block, packed, out=product) for _ in range(round(frames / len(block)))])
    show("  on one, against the floor", ours, "the bare matrix product", floor)


def pool_pass():
    """As training does it: in a running process, with the features in memory."""
    system = spkadapt.System("exp/system")
    workers = Workers(spkadapt.read_data_dir("exp/data/train"), system.lang, 2)
    realign(workers, system.acoustics)
    times = []
    for threads in (1, 2):
        workers.threads = threads
        times.append(
            timed(lambda: workers.total(accumulate, system.acoustics.front_end, system.acoustics.model), 3)
        )
    show("The same inside training", times[0])
    show("  on two threads", times[1], "one thread", times[0])


def training_passes(kaldi):
    table = features("train")
    seconds = least(f"{GRAPHS} ark:exp/data/train/text ark:graphs")
    seconds += least(f"{ALIGN} ark:graphs {table} ark:ali")
    show("Graphs and alignment, train", seconds, "Kaldi", kaldi(10.4))
    line = f"gmm-acc-stats-ali {MODEL} {table} ark:ali acc"
    both_core_counts("Statistics, train", line, "Kaldi", kaldi(2.8))
    both_core_counts("Statistics of the shared pool", line.replace(MODEL, "exp/pool/final.mdl"), "", None)
    pool_pass()
    command("ali-to-post ark:ali ark:1")
    command(f"weight-silence-post 0 {Path('exp/lang/phones/silence.csl').read_text()} {MODEL} ark:1 ark:post")
    line = f"gmm-est-fmllr --spk2utt=exp/data/train/spk2utt {MODEL} {table} ark:post ark:/dev/null"
    show("fMLLR, 125 speakers", least(line), "Kaldi", kaldi(11.9))


def decoding(kaldi):
    table = features("dev")

    def wer():
        words = spkadapt.System("exp/system").lang.words
        heard = {key: words.spell(map(int, ids)) for key, ids in read_lists("words").items()}
        return spkadapt.count_errors(read_lists("exp/data/dev/text"), heard).wer

    line = f"gmm-decode-faster {SEARCH} {MODEL} {GRAPH} {table} ark,t:words"
    both_core_counts("Decoding dev", line, "Kaldi", kaldi(55))
    show("  its WER", wer(), unit="%")
    line = line.replace(MODEL, "exp/pool/final.mdl").replace(GRAPH, "exp/system/HCLG.fst")
    show("Decoding dev with the shared pool", least(line), "Kaldi's plain model", kaldi(55))
    show("  its WER", wer(), unit="%")


def search(_kaldi):
    """Both get the same scores of 100 utterances."""
    import kaldi_decoder
    import kaldifst

    class Scored:
        model = read_model(MODEL)

        def log_likelihoods(self, _features, pdfs, _first):
            return scores if pdfs is None else scores[:, pdfs]

    transitions, scorer = Scored.model.transitions, GmmScorer(Scored.model)
    graph, options = SearchGraph(read_fst(GRAPH), transitions), SearchOptions(0.0625, 9, 1000)
    fst = kaldifst.StdFst.read(GRAPH)
    peer = kaldi_decoder.FasterDecoder(fst, kaldi_decoder.FasterDecoderOptions(beam=9, max_active=1000))
    ours = theirs = same = 0
    for _, x in itertools.islice(spkadapt.read_matrices(features("dev")), 0, 600, 6):
        scores = scorer.log_likelihoods(x)
        decodable = kaldi_decoder.DecodableCtc(
            np.ascontiguousarray(0.0625 * scores[:, transitions.table.pdf[1:]])
        )
        words = best_path(graph, Scored(), x, options).words.tolist()
        ours += timed(lambda x=x: best_path(graph, Scored(), x, options))
        theirs += timed(lambda decodable=decodable: peer.decode(decodable))
        same += words == kaldifst.get_linear_symbol_sequence(peer.get_best_path()[1])[2]
    show("Search alone, 100 utterances", ours, f"kaldi-decoder; the same words in {same}", theirs)


def training(kaldi):
    """Kaldi's stages and sizes, with features computed afresh."""
    data, seconds = "exp/data/train", 0
    for line in (
        f"train-mono {data} exp/lang mono",
        f"train-deltas --num-leaves=800 --num-gaussians=6000 --num-iters=12 --realign-every=4 "
        f"{data} mono tri",
        f"train-lda-mllt --num-gaussians=12000 {data} tri lda",
        f"train-sat {data} lda",
    ):
        seconds += command(line, 2).seconds
    show("Training monophone to SAT, two cores", seconds, "Kaldi's scripts", kaldi(685))
    shutil.rmtree("lda")


def start_up(_kaldi):
    spkadapt.write_matrices("ark:one", itertools.islice(spkadapt.read_matrices(features("dev")), 1))
    lines = {
        "--help": 0.15,
        "copy-feats ark:one ark:/dev/null": 0.4,
        "gmm-compute-likes exp/pool/final.mdl ark:one ark:/dev/null": 1.2,
    }
    for line, target in lines.items():
        command(line)
        compiled = {
            path: path.stat().st_mtime_ns for path in Path(spkadapt.__file__).parent.rglob("*.kernel")
        }
        seconds = min(command(line).seconds for _ in range(5))
        again = compiled != {
            path: path.stat().st_mtime_ns for path in Path(spkadapt.__file__).parent.rglob("*.kernel")
        }
        show(f"Start-up of {line.split()[0]}", seconds, "the target" + "; it compiled again" * again, target)


def enrolment(_kaldi):
    system, data = spkadapt.System("exp/system"), spkadapt.read_data_dir("exp/data/dev_enrol1")
    singles = [data.of_speakers([speaker]) for speaker in data.by_speaker()]
    spkadapt.write_profiles("profile", spkadapt.enrol(system, singles[0]))
    times = [timed(lambda one=one: spkadapt.enrol(system, one)) for one in singles[1:]]
    show("Enrolment from one utterance, warm: median", np.median(times), "the target", 0.1)
    show("  the slowest of 41", max(times))
    show("  its profile", Path("profile").stat().st_size / 1000, unit="kB")
