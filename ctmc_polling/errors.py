"""The exceptions. Each message names the cause and what to change."""

import math


class PollingError(Exception):
    """Base of every error that this package raises on purpose. Its message is made of the attributes.

    Attributes
    ----------
    reason : str
        Why the call has refused.
    advice : str
        What to change, if that is not part of the reason.
    alternatives : tuple of str or None
        The other methods that answer the same question, such as ("simulate",). None where that does not apply.

    Examples
    --------
    >>> try:
    ...     cp.analyze(cp.load_example("voice-and-data"))
    ... except cp.PollingError as refusal:
    ...     refusal.alternatives
    ('solve', 'simulate')
    """

    def __init__(self, reason: str = "", advice: str = "", *, refers: bool = False, rarity: float = 1.0) -> None:
        """One that `refers` gets its alternatives on the way to the user, where the whole question is known.

        `rarity` is the probability that the refused figure rests on.
        """
        super().__init__(reason)
        self.reason = reason
        self.advice = advice
        self.alternatives: tuple[str, ...] | None = None
        self.refers = refers
        self.rarity = rarity

    def __str__(self) -> str:
        return " ".join(filter(None, (self.reason, self.advice, _naming(self.alternatives))))


def _naming(methods: tuple[str, ...] | None) -> str:
    if not methods:
        return "" if methods is None else "No other method gives this for such a model."
    *others, last = methods
    return f"Use {', '.join(others)} or {last}." if others else f"Use {last}."


class ModelError(PollingError, ValueError):
    """A model, a file or an argument breaks a rule.

    Examples
    --------
    >>> cp.Erlang(stages=0, mean=1)
    Traceback (most recent call last):
    ctmc_polling.errors.ModelError: stages must be a whole number from 1 to 500, ...
    """

    wants_whole_number = False  # whether that is the rule


class UnstableError(PollingError):
    """A queue grows without bound, so there is no stationary law.

    Examples
    --------
    >>> queue = cp.Queue(arrival_rate=2, service=cp.Exponential(mean=1), discipline="gated")
    >>> cp.solve(cp.Model([queue]))
    Traceback (most recent call last):
    ctmc_polling.errors.UnstableError: the model is unstable: its load is 2, but ...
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
    ctmc_polling.errors.TooLargeError: at tol = 1e-06 the embedded chain needs about ...
    """


class ConvergenceError(PollingError):
    """An iteration did not reach its tolerance.

    Examples
    --------
    >>> cp.simulate(cp.load_example("residing"), seed=1, customers=10)
    Traceback (most recent call last):
    ctmc_polling.errors.ConvergenceError: the run is too short to see enough visits to ...
    """

    is_breakdown = False  # whether the arithmetic has given NaN, which is a fault and no limit of the method


class TimeLimitError(PollingError):
    """The seconds of `max_time` are up.

    Attributes
    ----------
    best : Result, Optimum or None
        The best result so far, whose figures carry their larger errors. None if there is no usable result yet.
    history : table or None
        Of `optimize`: every point that was tried.

    Examples
    --------
    >>> cp.solve(cp.load_example("optical-network"), max_time=0.001)
    Traceback (most recent call last):
    ctmc_polling.errors.TimeLimitError: the time limit of 0.001 s is up. There is no ...
    """

    best: object = None
    history: object = None


REFUSALS = UnsupportedError, TooLargeError, ConvergenceError  # of one method, so that another may still answer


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

    values: dict[str, object]
    model: object
    history: object
