"""The errors of figures that no formula ties to the error of the mean lengths."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.chain import controls
from ctmc_polling.chain.laws.ladder import Trial
from ctmc_polling.chain.laws.stages import Stage
from ctmc_polling.errors import TooLargeError
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import with_error
from ctmc_polling.results.questions import is_frugal

ValueOf = Callable[..., np.ndarray | float]  # a figure's value on any stage


def moment_error(stage: Stage, value_of: ValueOf, order: int, size: ArrayLike) -> np.ndarray:
    """For a moment whose terms are of this `size`. The noise grows as √(E X²ᵏ)/E Xᵏ does in an exponential law."""
    with np.errstate(invalid="ignore"):
        unseen = np.nan_to_num(stage.unseen_error(order) * np.asarray(size), nan=np.inf, posinf=np.inf)
    noise = stage.noise * 2.0 ** (order - 1) + order * controls.ROUNDING
    return stage.change(value_of, order) + unseen + noise * np.asarray(size)


def moment_trial(values: ArrayLike, errors: ArrayLike, order: int, tol: float) -> Trial:
    shortfall = targets.shortfall(errors, targets.of_moment(order, tol) * np.maximum(values, 1e-300))
    return Trial(
        with_error(values, errors, least=0.0), shortfall if np.all(np.less(errors, values)) else _blind(shortfall)
    )


def down_to_rounding(trial: Trial, second_moments: ArrayLike) -> Trial:
    """The spread of a queue that is all but always full has no more digits on a larger chain."""
    rounding = controls.SPREAD_ROUNDING * np.asarray(second_moments)
    return trial._replace(shortfall=min(trial.shortfall, targets.shortfall(trial.figure.error, rounding)))


def _blind(shortfall: float) -> float:
    return min(shortfall, controls.BLIND_STEP)


def covariance_trial(values: np.ndarray, errors: np.ndarray, tol: float) -> Trial:
    spreads = np.sqrt(np.outer(values.diagonal(), values.diagonal()))
    sizes = np.maximum(np.abs(values), targets.LEAST_CORRELATION * spreads)[spreads > 0]
    return Trial(
        with_error(values, errors), _blind(targets.shortfall(errors[spreads > 0], targets.of_moment(2, tol) * sizes))
    )


def sharpened(stage: Stage, value_of: ValueOf, size: ArrayLike, floor: ArrayLike, uniform: ArrayLike) -> np.ndarray:
    """The truncation error of a bounded figure, which is at most `uniform`.

    The smaller chain tells it more sharply, but only where it moves the figure by little beside its `size`.
    """
    is_needless = is_frugal() or np.all(np.less_equal(uniform, controls.SHARP_ENOUGH * np.minimum(size, 1)))
    try:
        change = np.inf if is_needless else stage.change(value_of, 2)
    except TooLargeError:
        change = np.inf
    is_settled = change < controls.SETTLED_SHARE * np.asarray(size)
    return np.where(is_settled, np.minimum(change + np.asarray(floor), uniform), uniform)


def probability_noise(stage: Stage, probabilities: ArrayLike, leverage: float) -> np.ndarray:
    """What the linear solve and rounding leave in the probability of an event, or of its complement."""
    if stage.is_entrywise:
        return (controls.ENTRYWISE_SAFETY * stage.noise + controls.ROUNDING) * np.abs(probabilities)
    rest = np.abs(probabilities) + leverage * stage.mass
    return stage.noise * np.sqrt(leverage * np.minimum(rest, 1)) + controls.ROUNDING * np.abs(probabilities)


def transform_trial(
    stage: Stage, value_of: ValueOf, leverage: float, largest: ArrayLike = 1.0, accuracy: float = controls.ROUNDING
) -> Trial:
    """`largest` is the most that the transform's terms reach on the chain, and `accuracy` that of their sum."""
    value_of = functools.cache(value_of)
    values = np.asarray(value_of(stage))
    largest = np.maximum(largest, np.abs(values))
    uniform = 2 * np.minimum(leverage * stage.mass, 1) * largest
    floor = np.minimum(1, 4 * np.abs(1 - values)) * (stage.mass * np.abs(values) + controls.TRANSFORM_FLOOR * uniform)
    errors = sharpened(stage, value_of, np.inf, floor, uniform)
    return Trial(with_error(values, errors + (stage.noise * np.sqrt(leverage) + accuracy) * largest))
