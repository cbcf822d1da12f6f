"""The exceptions. Each message names the cause and what to change."""


class PollingError(Exception):
    """Base of every error that this package raises on purpose."""


class ModelError(PollingError, ValueError):
    """A model, a file or an argument breaks a rule."""


class UnstableError(PollingError):
    """A queue grows without bound, so there is no stationary law."""


class UnsupportedError(PollingError):
    """The chosen method cannot answer this question for this model."""


class TooLargeError(PollingError):
    """The computation would not fit in the memory allowed."""


class ConvergenceError(PollingError):
    """An iteration did not reach its tolerance."""
