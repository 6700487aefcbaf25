"""Predicting a speaker's gender and age from NMF coefficients (the NMF paper, 6.2.3 and its table 3)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spkadapt.core.arrays import Array
from spkadapt.core.errors import require
from spkadapt.experiment.html import Markup, figure, join, table, tag

_AGES = ((11, "under 11"), (18, "11 to 17"), (np.inf, "adult"))
_UPDATES = 300
_HEADER = "Predicted from the coefficients", "Speakers", "Right, leaving one out (%)", "Commonest class (%)"


def age_group(age: str) -> str:
    """The group of an age in years. An entry of spk2age that is no number is its own group."""
    years = age.partition(".")[0]
    return next(name for limit, name in _AGES if int(years) < limit) if years.isdecimal() else age


def check_shares(parameters: list[Any], method: str) -> None:
    """Refuse speakers' parameters unless each is (rank,) of non-negative shares that sum to at most 1."""
    problem = f"--method={method} must end in a vector of non-negative shares, as nmf does, but"
    vectors = all(isinstance(shares, np.ndarray) and shares.ndim == 1 for shares in parameters)
    require(vectors, f"{problem} its last parameters are not a vector")
    require(len(set(map(len, parameters))) == 1, f"{problem} its vectors differ in length between speakers")
    require(np.min(parameters) >= 0, f"{problem} it gives negative values")
    require(np.sum(parameters, axis=1).max() < 1.001, f"{problem} its values sum to more than 1")


def leave_one_out(coefficients: Array, labels: Array) -> Array:
    """Predict each speaker's class, by G = U H fitted to the others' classes G and coefficients H.

    These are eq. 30 and 31. `coefficients` is (speakers, rank). `labels` and the result are (speakers,).
    """
    classes, numbers = np.unique(labels, return_inverse=True)
    count = len(numbers)
    others = 1 - np.eye(count)  # Held-out speaker x speaker.
    members = np.eye(len(classes))[numbers].T
    mapping = np.ones((count, len(classes), coefficients.shape[1]))
    for _ in range(_UPDATES):
        ratios = members * others[:, None, :] / (mapping @ coefficients.T + 1e-12)
        mapping *= (ratios @ coefficients) / (others @ coefficients + 1e-12)[:, None, :]
    return classes[np.einsum("sck,sk->sc", mapping, coefficients).argmax(axis=1)]


def latent_section(coefficients: Mapping[str, Array], facts: Mapping[str, Mapping[str, str]]) -> Markup:
    """A report's section on how well speakers' (rank,) coefficients tell their gender and age.

    `facts` holds spk2gender and spk2age, as far as they are known.
    """
    ages = {speaker: age_group(age) for speaker, age in facts.get("spk2age", {}).items()}
    genders = facts.get("spk2gender", {})
    adults = {speaker: gender for speaker, gender in genders.items() if ages.get(speaker) == "adult"}
    rows = []
    for name, known in {"Gender": genders, "Gender of adults": adults, "Age group": ages}.items():
        speakers = [speaker for speaker in coefficients if speaker in known]
        labels = np.array([known[speaker] for speaker in speakers])
        if len(set(labels)) > 1:
            right = leave_one_out(np.array([coefficients[speaker] for speaker in speakers]), labels) == labels
            commonest = np.unique(labels, return_counts=True)[1].max() / len(labels)
            rows.append([name, len(labels), f"{100 * right.mean():.1f}", f"{100 * commonest:.1f}"])
    groups: dict[str, list[Array]] = {}
    for speaker, shares in coefficients.items():
        group = ", ".join(filter(None, [ages.get(speaker), genders.get(speaker)]))
        groups.setdefault(group or "all", []).append(shares)
    names = sorted(groups)

    def draw(canvas: Any) -> None:
        axes, bounds = canvas.subplots(), np.cumsum([0, *(len(groups[name]) for name in names)])
        matrix = np.vstack([groups[name] for name in names]).T  # (rank, speakers)
        image = axes.imshow(matrix, aspect="auto", cmap="Blues", vmin=0, interpolation="none")
        axes.vlines(bounds[1:-1] - 0.5, *axes.get_ylim(), color="black", lw=0.8)
        axes.set_xticks((bounds[1:] + bounds[:-1] - 1) / 2, [name.replace(", ", "\n") for name in names])
        axes.set_yticks(range(len(matrix)), range(1, len(matrix) + 1))
        axes.set(xlabel="Speakers", ylabel="Latent vector")
        canvas.colorbar(image, label="Coefficient")

    parts = [tag("h2", "NMF coefficients by gender and age"), figure(draw, "NMF coefficients", (9, 3.8))]
    return join([*parts, table(_HEADER, rows)] if rows else parts)
