"""The exceptions. Each message names the cause and what to change."""

import math
from typing import Any


class PollingError(Exception):
    """Base of every error that this package raises on purpose."""


class ModelError(PollingError, ValueError):
    """A model, a file or an argument breaks a rule."""


class UnstableError(PollingError):
    """A queue grows without bound, so there is no stationary law."""

    utilisation = math.inf  # larger the further the model is from being stable


class UnsupportedError(PollingError):
    """The chosen method cannot answer this question for this model."""


class TooLargeError(PollingError):
    """The computation would not fit in the memory allowed."""


class ConvergenceError(PollingError):
    """An iteration did not reach its tolerance."""


class InfeasibleError(PollingError):
    """No point that a search has tried is stable and meets the limits.

    Attributes
    ----------
    values : dict
        Those of the nearest point.
    model : Model or LevyModel
        The model there.
    history : table
        Every point that was tried.
    """

    values: dict[str, Any]
    model: Any
    history: Any
