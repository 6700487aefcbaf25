"""Prints the packaged system that `make transcribe` uses with some options of `spkadapt transcribe`."""

import sys

import spkadapt

# These were chosen for one model, and `english` is the one that scripts have had.
OF_ONE_MODEL = {"--method", "--set", "--tolerance", "--acoustic-scale"}


def reason_for_english(options):
    """Empty if english-neural can be used."""
    words = [part for option in options for part in option.split("=", 1)]
    if "--profiles" in words[:-1]:
        profiles = spkadapt.read_profiles(words[words.index("--profiles") + 1]).values()
        try:
            for profile in profiles:
                profile.check(spkadapt.System.load("english-neural"))
        except spkadapt.InputError:
            return "the profiles are not those of english-neural"
    elif given := sorted(OF_ONE_MODEL.intersection(words)):
        return f"{given[0]} depends on the model (SYSTEM=english-neural chooses the other)"
    spkadapt.System.load("english-neural").acoustics.front_end.source.check(spkadapt.DataDir([]))
    return ""


if __name__ == "__main__":
    try:
        reason = reason_for_english(sys.argv[1:])
    except spkadapt.SpkadaptError as error:
        reason = str(error)
    if reason:
        print(f"using english, not english-neural: {reason}", file=sys.stderr)
    print("english" if reason else "english-neural")
