"""Refining a profile on each utterance, by unsupervised adaptation and acoustic lattice rescoring.

The methods that transform features are fitted once more, on top of the profile, to the lattice that the
profile gives. The lattice is then rescored, which costs a fraction of a second search.
"""

from collections.abc import Sequence
from dataclasses import replace

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Chain, Step
from spkadapt.adapt.evidence import Evidence
from spkadapt.core.arrays import F32
from spkadapt.io.fst.lattice import Lattice
from spkadapt.search.acoustic_rescoring import acoustically_rescored
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.paths import arc_costs, frame_posteriors
from spkadapt.system.directory.system import System


def refined_lattice(system: System, adapted: Adapted, features: F32, steps: Sequence[Step]) -> Lattice:
    """The lattice, not determinised, of features (frames x dim) that `adapted` has transformed."""
    search, transitions = system.settings.search, adapted.model.transitions
    lattice = decode_lattice(system.search_graph, adapted.scorer, features, search, determinise=False)
    states = transitions.state_posteriors(
        frame_posteriors(lattice, arc_costs(lattice, search.acoustic_scale))
    )
    evidence = Evidence(features, states, transitions.pdfs_of_phones(system.lang.silence_phones))
    fitted = Chain(replace(adapted, transform=None), steps).fit(evidence).adapted
    return acoustically_rescored(lattice, transitions, fitted.scorer, fitted.features(features))
