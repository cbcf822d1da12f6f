"""The exceptions. Each message names the cause and what to change."""

import math
from typing import Any


class PollingError(Exception):
    """Base of every error that this package raises on purpose.

    Examples
    --------
    >>> issubclass(cp.UnstableError, cp.PollingError)
    True
    """


class ModelError(PollingError, ValueError):
    """A model, a file or an argument breaks a rule.

    Examples
    --------
    >>> cp.Erlang(stages=0, mean=1)
    Traceback (most recent call last):
    ctmc_polling.errors.ModelError: stages must be a whole number from 1 to 500, ...
    """


class UnstableError(PollingError):
    """A queue grows without bound, so there is no stationary law.

    Examples
    --------
    >>> queue = cp.Queue(arrival_rate=2, service=cp.Exponential(mean=1), discipline="gated")
    >>> cp.solve(cp.Model([queue]))
    Traceback (most recent call last):
    ctmc_polling.errors.UnstableError: the model is unstable: it needs ρ < 1, but ρ ...
    """

    utilisation = math.inf  # larger the further the model is from being stable


class UnsupportedError(PollingError):
    """The chosen method cannot answer this question for this model.

    Examples
    --------
    >>> cp.analyze(cp.load_example("voice-and-data"))
    Traceback (most recent call last):
    ctmc_polling.errors.UnsupportedError: queue 'data' has the discipline 'k-limited', ...
    """


class TooLargeError(PollingError):
    """The computation would not fit in the memory allowed.

    Examples
    --------
    >>> cp.solve(cp.load_example("token-ring"), max_memory="1 MB")
    Traceback (most recent call last):
    ctmc_polling.errors.TooLargeError: at tol = 1e-06 the tensor train needs about ...
    """


class ConvergenceError(PollingError):
    """An iteration did not reach its tolerance.

    Examples
    --------
    >>> cp.simulate(cp.load_example("residing"), seed=1, customers=10)
    Traceback (most recent call last):
    ctmc_polling.errors.ConvergenceError: the run is too short to see enough visits to ...
    """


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

    Examples
    --------
    >>> cp.optimize(cp.load_example("residing"), {"load": [0.2, 0.3]}, {"load": -1}, {"Q1.mean_wait": 0.1})
    Traceback (most recent call last):
    ctmc_polling.errors.InfeasibleError: none of the 2 points that were tried is ...
    """

    values: dict[str, Any]
    model: Any
    history: Any
