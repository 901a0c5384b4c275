"""Errors whose message is one line meant for the user."""


class CcmError(Exception):
    """Base of every error that ccmtui raises on purpose."""


class InputError(CcmError, ValueError):
    """A model, option or run that cannot be used as given. `key` names the setting at fault, if one is."""

    def __init__(self, message: str, *, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key


class TooLargeError(InputError):
    """A calculation refused because it cannot fit."""


class ResourceError(CcmError):
    """A disk, memory or scheduler failure. The run can be resumed."""
