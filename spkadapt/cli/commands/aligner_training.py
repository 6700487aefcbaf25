"""The command that goes from recordings and transcripts to a system for forced alignment."""

from pathlib import Path

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.core.tally import Tally
from spkadapt.corpora.folder import FolderOptions, data_from_folder, turns_from_folder
from spkadapt.graph.lang import checked_language
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.data.audio_files import is_data_dir
from spkadapt.io.data.datadir import DataDir, read_data_dir
from spkadapt.system.directory.system import System
from spkadapt.system.training import aligner

STAGE = "training"


@command("train-aligner CORPUS OUT", "--language=fr recordings french")
@flag("lexicon=FILE", None, "A pronunciation dictionary. Without one, letters are the phones.")
@flag("language=CODE", None, "The language in which numbers are read, as in fr; by default the words tell.")
@flag("features", "mfcc", "Add pitch for a tone language.", choices=("mfcc", "mfcc+pitch"))
@flag("text=FILE", None, "One list of 'file-name words' lines, instead of a transcript for each.")
@settings("naming", FolderOptions, without=["strip_punctuation"])
def train_aligner(
    job: Job,
    corpus: str,
    out: str,
    lexicon: str | None,
    language: str | None,
    features: str,
    text: str | None,
    naming: FolderOptions,
) -> None:
    """Train a system for forced alignment, in any language, from recordings and their transcripts.

    CORPUS is a data directory, or a folder as the Montreal Forced Aligner takes it: a sub-folder for each
    speaker, and NAME.lab, NAME.txt or NAME.TextGrid beside each recording. The sample rate and the model's
    size are chosen from the data. OUT can align and enrol, and with --lm or --phrases it can transcribe.
    """
    System.check_target(Path(out))
    code = checked_language(language, "--language") if language else ""
    entries = read_lexicon(lexicon) if lexicon else None
    data = _transcribed(job, corpus, text, naming)
    system = aligner.train_aligner(data, Path(out), entries, code, features != "mfcc", job.threads, job.tally)
    job.remark = f"{system.acoustics.model.num_pdfs} pdfs, {system.acoustics.model.num_gaussians} Gaussians"


def _transcribed(job: Job, corpus: str, text: str | None, naming: FolderOptions) -> DataDir:
    if is_data_dir([corpus]):
        is_plain = not text and naming == FolderOptions()
        require(is_plain, f"{corpus} is a data directory, which has its own text and speakers")
        data = read_data_dir(corpus)
        require(all(u.audio for u in data.utterances), f"{corpus} has no wav.scp, and an aligner needs audio")
    else:
        folder, reading = Path(corpus), Tally()
        if text:
            data = data_from_folder(folder, naming, text, job.threads, reading)
        else:
            data = turns_from_folder(folder, naming, job.threads, reading)
        job.tally.skipped |= reading.skipped
    transcribed = [utterance for utterance in data.utterances if utterance.words]
    require(
        transcribed,
        f"{corpus} has no readable recording with a transcript; put NAME.txt, .lab or .TextGrid beside each",
    )
    return DataDir(transcribed)
