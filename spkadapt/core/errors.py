"""Errors that are reported to the user as one message, without a traceback."""


class SpkadaptError(Exception):
    """A job could not be done; the message names the cause. Every error of spkadapt is one of these.

    Example:
        >>> try:
        ...     spkadapt.read_profiles("missing.profiles")
        ... except spkadapt.SpkadaptError as error:
        ...     print("missing.profiles" in str(error))
        True
    """


class InputError(SpkadaptError):
    """A file, option or argument is unusable.

    Example:
        >>> spkadapt.System.load("missing")
        Traceback (most recent call last):
        spkadapt.core.errors.InputError: missing is not a system directory...
    """


class UtteranceError(InputError):
    """One utterance is unusable; a job may name it and go on with the others."""


def require(condition: object, message: str) -> None:
    """Raise InputError unless `condition` holds."""
    if not condition:
        raise InputError(message)
