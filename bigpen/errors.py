"""What bigpen raises and warns."""


class InputError(ValueError):
    """Bad input. The message names the file, the place and the remedy."""


class DataWarning(UserWarning):
    """The data are usable, but something in them may mislead."""


def require(condition: object, message: str) -> None:
    """Raise InputError with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)
