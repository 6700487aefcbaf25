"""Commands that import models from Kaldi and the Montreal Forced Aligner, and export ours to Kaldi."""

from pathlib import Path
from typing import Any

from spkadapt.cli.commands.systems import changed_settings, overrides
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.graph.lang import Lang
from spkadapt.system.directory.settings import EnrolOptions, Settings
from spkadapt.system.directory.system import System
from spkadapt.system.exchange import kaldi_export, kaldi_import, mfa_import

STAGE = "systems"


@command(
    "import-kaldi EXPERIMENT LANG GRAPH OUT",
    "--mfcc-config=conf/mfcc.conf exp/tri3b data/lang exp/tri3b/graph exp/imported",
    unit=None,
)
@flag("mfcc-config=FILE", None, "The features' config; by default the conf/mfcc.conf above EXPERIMENT.")
@flag("pitch-config=FILE", None, "For a model with pitch; by default the pitch.conf beside that config.")
@flag("pitch-postprocess-config=FILE", None, "Any options that process-kaldi-pitch-feats was given.")
@overrides
def import_kaldi(
    job: Job,
    experiment: str,
    lang: str,
    graph: str,
    out: str,
    mfcc_config: str | None,
    pitch_config: str | None,
    pitch_postprocess_config: str | None,
    **changes: Any,
) -> None:
    """Make a system directory from a Kaldi experiment: deltas, LDA+MLLT or SAT.

    GRAPH is HCLG.fst or its directory, which will also do for LANG. Then learn-bases prepares the system
    for short enrolment.
    """
    System.check_target(Path(out))
    configs = (Path(name) if name else None for name in (mfcc_config, pitch_config, pitch_postprocess_config))
    settings = changed_settings(Settings(), **changes)
    system = kaldi_import.import_kaldi(
        Path(experiment), Lang(lang), Path(graph), Path(out), settings, *configs
    )
    job.remark = f"{system.acoustics.model.num_pdfs} pdfs in {system.acoustics.model.dim} dimensions"


@command("export-kaldi SYSTEM OUT", "exp/system for-kaldi", unit=None)
@flag("method=CHAIN", None, "Export the model that this chain starts from, such as sat.")
def export_kaldi(job: Job, source: str, out: str, method: str | None) -> None:
    """Write a system as directories that Kaldi's scripts take.

    They are OUT/exp, OUT/exp/graph and OUT/lang, and the features' settings are in OUT/conf/mfcc.conf.
    """
    system = System(source)
    job.save(kaldi_export.export_kaldi, system, Path(out), method)
    search = system.settings.search
    job.remark = f"decode with --acwt {search.acoustic_scale:g} --beam {search.beam:g}"


@command("import-mfa MODEL DICTIONARY SYSTEM", "french_mfa.zip french_mfa.dict french", unit=None)
@flag("language=CODE", None, "The language in which numbers are read, as in fr; by default the model tells.")
@overrides
def import_mfa(job: Job, model: str, dictionary: str, out: str, language: str | None, **changes: Any) -> None:
    """Make a system directory from an acoustic model of the Montreal Forced Aligner.

    MODEL is its zip archive, or that unpacked. The system can align and enrol, and with --lm or --phrases
    it can transcribe. Like that aligner, it forces each transcript on its speech, unless --check-text=true.
    """
    settings = changed_settings(Settings(enrolment=EnrolOptions(check_text=False)), **changes)
    system = mfa_import.import_mfa(Path(model), dictionary, Path(out), settings, language or "")
    job.remark = f"{system.acoustics.model.num_pdfs} pdfs, {len(system.lang.words.ids) - 4} words"
