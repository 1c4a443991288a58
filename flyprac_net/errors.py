"""The errors that reach a caller. Each message names the cause and, where there is one, the remedy."""


class FlypracError(Exception):
    """Something went wrong that the user can act on."""


class ConfigError(FlypracError, ValueError):
    """A setting cannot work."""


class TransferError(FlypracError):
    """A transfer ended without delivering everything."""
