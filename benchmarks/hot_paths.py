"""Hot paths beside other peers than Kaldi, and on two cores, from the speechocean762 recipe's directory."""

import itertools
import os
import shutil
from pathlib import Path

import numpy as np
from measure import command, least, show, timed

import spkadapt
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.data.datadir import read_recordings, write_data_dir
from spkadapt.io.fst.transducer import read_fst
from spkadapt.io.kaldi.codecs import INTEGERS, MATRIX
from spkadapt.io.kaldi.tables import TableWriter, read_table
from spkadapt.model.files import read_model
from spkadapt.model.scoring import GmmScorer, Scorer
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.layout import SearchGraph

SEARCH = "--beam=9 --max-active=1000 --acoustic-scale=0.0625"
MODEL, POOL, GRAPH = "exp/lda-mllt/final.mdl", "exp/pool/final.mdl", "exp/stages/lda-mllt/HCLG.fst"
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


def alignments():
    if not Path("ali").exists():
        command(f"{GRAPHS} ark:exp/data/train/text ark:graphs")
        command(f"{ALIGN} ark:graphs {features('train')} ark:ali")
    return "ark:ali"


def both_core_counts(work, line):
    one, two = least(line, 1, 2)
    show(work, one)
    show("  on two threads", two, "one thread", one)
    return one


def mfcc():
    import kaldi_native_fbank as peer

    ours = least("compute-mfcc-feats scp:exp/data/train/wav.scp ark:/dev/null")

    def with_peer():
        for path in list(read_recordings("exp/data/train/wav.scp").values())[::10]:
            computer = peer.OnlineMfcc(peer.MfccOptions())
            computer.accept_waveform(16000, read_audio(path).channel(0).tolist())
            computer.input_finished()

    show("MFCC with dither, train", ours, "kaldi-native-fbank (ten times a tenth)", 10 * timed(with_peer))


def likelihoods():
    table, model = features("dev"), read_model(MODEL)
    ours = both_core_counts("All state likelihoods, dev", f"gmm-compute-likes {MODEL} {table} ark:/dev/null")
    frames = sum(len(x) for _, x in spkadapt.read_matrices(table))
    block, packed = np.ones((1024, 2 * model.dim), "f4"), np.ones((2 * model.dim, model.num_gaussians), "f4")
    product = np.empty((len(block), model.num_gaussians), "f4")
    floor = timed(lambda: [np.matmul(block, packed, out=product) for _ in range(round(frames / len(block)))])
    show("  on one, against the floor", ours, "the bare matrix product", floor)


def statistics():
    tables = f"{features('train')} {alignments()}"
    both_core_counts("Statistics, train", f"gmm-acc-stats-ali {MODEL} {tables} acc")
    both_core_counts("The same of the shared pool", f"gmm-acc-stats-ali {POOL} {tables} acc")
    for name, codec in (("train", MATRIX), ("ali", INTEGERS)):
        with TableWriter(f"ark:{name}-10", codec) as writer:
            for copy in range(10):
                for key, value in read_table(f"ark:{name}", codec):
                    writer.write(f"{copy}-{key}", value)
    for name, model in (("Statistics of ten times the audio", MODEL), ("The same of the shared pool", POOL)):
        both_core_counts(name, f"gmm-acc-stats-ali {model} ark:train-10 ark:ali-10 acc")
    memory = [
        command(f"gmm-acc-stats-ali {MODEL} ark:train{n} ark:ali{n} acc").gigabytes for n in ("", "-10")
    ]
    show("Their memory", memory[1], f"from {memory[0]:.3f} GB", unit="GB")
    Path("train-10").unlink()


def search():
    """Both get the same scores of 100 utterances."""
    import kaldi_decoder
    import kaldifst

    class Scored(Scorer):
        model = read_model(MODEL)
        num_pdfs = model.num_pdfs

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


def training():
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
    show("Training monophone to SAT, two cores", seconds)
    shutil.rmtree("lda")


def start_up():
    spkadapt.write_matrices("ark:one", itertools.islice(spkadapt.read_matrices(features("dev")), 1))
    lines = {
        "--help": 0.15,
        "copy-feats ark:one ark:/dev/null": 0.4,
        f"gmm-compute-likes {POOL} ark:one ark:/dev/null": 1.2,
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
        peer = "the target; it compiled again" if again else "the target"
        show(f"Start-up of {line.split()[0]}", seconds, peer, target)


def enrolment():
    data = spkadapt.read_data_dir("exp/data/dev_enrol1")
    singles = [data.of_speakers([speaker]) for speaker in data.by_speaker()]
    for name in ("exp/system", "english"):
        system = spkadapt.System(name)
        spkadapt.write_profiles("profile", spkadapt.enrol(system, singles[0]))
        for one in singles:  # Some need the graph or the G2P model, which are loaded only then.
            spkadapt.enrol(system, one)
        times = [timed(lambda one=one, system=system: spkadapt.enrol(system, one)) for one in singles[1:]]
        show(f"Enrolment from one utterance, {name}: median", np.median(times), "the target", 0.1)
        show("  the slowest of 41", max(times))
        show("  its profile", Path("profile").stat().st_size / 1000, unit="kB")


def transcription():
    """Whole processes, on every fourth speaker of dev."""
    data = spkadapt.read_data_dir("exp/data/dev").shard(0, 4)
    Path("some").mkdir()
    write_data_dir(Path("some"), data)
    for name in ("exp/system", "english"):
        command(f"enrol {name} exp/data/dev_enrol1 profiles", 2)
        lines = f"transcribe {name} some", f"transcribe --profiles=profiles {name} some"
        plain, adapted, two = np.min(
            [[*(command(x).seconds for x in lines), command(lines[0], 2).seconds] for _ in range(2)], axis=0
        )
        show(f"transcribe with a profile, {name}", adapted, "without", plain)
        show("  without, on two cores", two, "one core", plain)
        Path("profiles").unlink()


def compilation():
    """Enrolling and transcribing for the first time, less the time that they take after that."""
    first = spkadapt.read_data_dir("exp/data/dev_enrol1").utterances[0]
    lines = f"enrol english {first.audio} first", f"transcribe --profiles=first english {first.audio}"
    for cores in (1, 2):
        os.environ["NUMBA_CACHE_DIR"] = f"kernels-{cores}"
        cold, warm = (sum(command(line, cores).seconds for line in lines) for _ in range(2))
        show(f"Compilation on first use, {cores} core(s)", cold - warm)
    del os.environ["NUMBA_CACHE_DIR"]
