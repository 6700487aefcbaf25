"""Errors that are reported to the user as one message, without a traceback."""


class SpkadaptError(Exception):
    """A job could not be done; the message names the cause."""


class InputError(SpkadaptError):
    """A file, option or argument is unusable."""


class UtteranceError(InputError):
    """One utterance is unusable; a job may name it and go on with the others."""


def require(condition: object, message: str) -> None:
    """Raise InputError unless `condition` holds."""
    if not condition:
        raise InputError(message)
