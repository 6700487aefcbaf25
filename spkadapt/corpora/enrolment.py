"""Splitting each test speaker's utterances into enrolment (adaptation) data and test data."""

from spkadapt.corpora.output import Sets
from spkadapt.io.data.datadir import DataDir, Utterance

ENROLLED = 5
SPLIT_SETS = "train", "dev", "eval", "dev_enrol1", "dev_enrol5", "eval_enrol1", "eval_enrol5"


def split_enrolment(data: DataDir, name: str, places: list[int] | None = None) -> Sets:
    """The sets NAME_enrol5, NAME_enrol1 (the middle one of the five) and NAME (all the others).

    `places` index a speaker's sorted utterances; by default they are evenly spread. A speaker who
    would have nothing left to score is left out.
    """
    rest: list[Utterance] = []
    five: list[Utterance] = []
    for spoken in data.by_speaker().values():
        chosen = places or [(2 * n + 1) * len(spoken) // (2 * ENROLLED) for n in range(ENROLLED)]
        if len(spoken) > max(ENROLLED, *chosen):
            five += [spoken[place] for place in chosen]
            rest += [utterance for place, utterance in enumerate(spoken) if place not in chosen]
    sets = {name: rest, f"{name}_enrol1": five[ENROLLED // 2 :: ENROLLED], f"{name}_enrol5": five}
    return {set_name: DataDir(utterances, data.facts) for set_name, utterances in sets.items()}
