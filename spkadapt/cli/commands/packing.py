"""Commands that pack a system for distribution, and that copy one, packed or not, into a directory."""

from pathlib import Path

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import settings
from spkadapt.cli.framework.job import Job
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.system.directory.packed import Packing
from spkadapt.system.directory.packer import pack
from spkadapt.system.directory.system import System

STAGE = "systems"


@command("pack-system SYSTEM LEXICON OUT", "exp/system exp/lexiconp.txt exp/packed", unit=None)
@settings("packing", Packing)
def pack_system(job: Job, source: str, lexicon: str, out: str, packing: Packing) -> None:
    """Store an English system compactly; its lexicon and graph are built on first use.

    OUT holds the model and the bases of the plan at less precision, and what LEXICON changes in the
    dictionary of the pocketsphinx package. Its language model is that package's trigram.
    """
    job.save(pack, System(source), read_lexicon(lexicon), packing, Path(out))


@command("copy-system SYSTEM OUT", "english my-english", unit=None)
def copy_system(job: Job, source: str, out: str) -> None:
    """Copy a system. A packed one, such as english, becomes an ordinary directory that can be changed.

    Profiles of SYSTEM remain valid for OUT.
    """
    System.check_target(Path(out))
    job.save(System(source).copy, Path(out))
