"""The names of methods and of their bases. A chain of methods is their names joined by `+`."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, TypeVar

from spkadapt.adapt.canonical import MllrSat, Sat
from spkadapt.adapt.method import Learner, Method
from spkadapt.core.errors import InputError, require
from spkadapt.methods.speaker.basis_fmllr import BasisFmllr, FmllrBasisLearner
from spkadapt.methods.speaker.eigenvoice.training import EigenvoiceLearner
from spkadapt.methods.speaker.eigenvoice.voices import Eigenvoice
from spkadapt.methods.speaker.fmllr import Fmllr
from spkadapt.methods.speaker.kernel_eigenvoice.ekev import Ekev
from spkadapt.methods.speaker.kernel_eigenvoice.kev import Kev
from spkadapt.methods.speaker.kernel_eigenvoice.references import ReferenceLearner, Rsw
from spkadapt.methods.speaker.map import Map
from spkadapt.methods.speaker.mllr.regression import RegressionTreeLearner
from spkadapt.methods.speaker.mllr.transforms import Mllr
from spkadapt.methods.speaker.nmf.weights import Nmf, NmfLearner
from spkadapt.methods.speaker.vtln import Vtln

Settings = TypeVar("Settings")

METHODS: dict[str, Method] = {
    "vtln": Vtln(),
    "sat": Sat(),
    "mllr-sat": MllrSat(),
    "mllr-sat-inverse": MllrSat(),
    "fmllr": Fmllr(),
    "fmllr-block": Fmllr(fmllr_update_type="block"),
    "fmllr-diag": Fmllr(fmllr_update_type="diag", fmllr_min_count=50),
    "fmllr-offset": Fmllr(fmllr_update_type="offset", fmllr_min_count=10),
    "basis-fmllr": BasisFmllr(),
    "mllr": Mllr(),
    "mllr-block": Mllr(update_type="block", min_count=700),
    "mllr-diag": Mllr(update_type="diag", min_count=150),
    "mllr-var": Mllr(variances=True),
    "map": Map(),
    "nmf": Nmf(),
    "nmf-ge": Nmf(),
    "nmf-40": Nmf(),
    "eigenvoice": Eigenvoice(),
    "eigenvoice-ml": Eigenvoice(prior=0, max_voices=10),
    "eigenvoice-robust": Eigenvoice(prior=0, max_voices=10, robust=True),
    "eigenvoice-paper": Eigenvoice(silence_weight=0, prior=0),
    "eigenvoice-paper-40": Eigenvoice(silence_weight=0, prior=0),
    "kev": Kev(),
    "kev-robust": Kev(robust=True),
    "ekev": Ekev(),
    "ekev-robust": Ekev(robust=True),
    "ekev-si": Ekev(references="si"),
    "rsw": Rsw(),
    "rsw-clusters": Rsw(references="clusters"),
}
# A method that is also named here has a basis of its own; the others share that of their class.
LEARNERS: dict[str, Learner] = {
    "basis-fmllr": FmllrBasisLearner(),
    "regression-tree": RegressionTreeLearner(),
    "nmf": NmfLearner(),
    "nmf-ge": NmfLearner(exponent=0.2, count_iters=3),
    "nmf-40": NmfLearner(rank=40),
    "eigenvoice": EigenvoiceLearner(perturbation=0.05),
    "eigenvoice-paper": EigenvoiceLearner(speaker_means="map", num_voices=10, pca="correlation", em_iters=0),
    "eigenvoice-paper-40": EigenvoiceLearner(
        speaker_means="map", num_voices=40, pca="correlation", em_iters=0
    ),
    "references": ReferenceLearner(),
}


def method_names(chain: str) -> list[str]:
    names = [] if chain == "si" else chain.split("+")
    for name in names:
        require(
            name in METHODS, f"there is no method '{name}'; join some of these with '+': {', '.join(METHODS)}"
        )
    require(
        "vtln" not in names[1:], "vtln changes the features that other methods work on, so it must come first"
    )
    for before, name in itertools.pairwise(names):
        require(
            not isinstance(METHODS[name], Sat) or before == "vtln",
            f"{name} brings its own model: only vtln may precede it",
        )
    return names


def basis_of(name: str) -> str:
    return name if name in LEARNERS or isinstance(METHODS[name], Sat) else METHODS[name].basis_name


def with_settings(defaults: Settings, values: Mapping[str, Any], name: str) -> Settings:
    """Change fields by name. Values may be text, as users give them."""
    changes = {}
    for key, value in values.items():
        field = key.replace("-", "_")
        known = [own.name for own in dataclasses.fields(defaults)]  # type: ignore[arg-type]
        require(field in known, f"{name} has no setting '{key}'; it has {', '.join(known).replace('_', '-')}")
        kind: Any = next(type(own.default) for own in dataclasses.fields(defaults) if own.name == field)  # type: ignore[arg-type]
        try:
            changes[field] = (
                {"true": True, "false": False}[str(value).lower()] if kind is bool else kind(value)
            )
        except (KeyError, ValueError, TypeError, OverflowError):
            raise InputError(f"'{value}' is not a valid value of {name}.{key}") from None
    return dataclasses.replace(defaults, **changes)  # type: ignore[type-var]
