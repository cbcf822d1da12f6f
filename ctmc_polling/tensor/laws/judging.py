"""The errors of each kind of figure, from its own changes and from the error of the means."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.chain.laws.ladder import Trial
from ctmc_polling.results.estimate import with_error
from ctmc_polling.results.result import Epoch
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.iterate import TrainIterate

ValueOf = Callable[[TrainIterate], ArrayLike]
MOST_NEIGHBOUR_RATIO = 4.0  # by which a figure may inherit more than its smaller neighbour's error


def leverage_at(epoch: Epoch) -> float:
    return 1.0 if epoch.at == "time" else controls.EPOCH_LEVERAGE


def relative_floor(comparison: Comparison) -> float:
    return controls.FLOOR * comparison.iteration_error + comparison.cut_error


def moment_floor(comparison: Comparison, order: int) -> float:
    """The relative error that a moment has at the least. One more customer at length n adds order·nᵒʳᵈᵉʳ⁻¹ to it."""
    iterate = comparison.top
    shares = [0.0]
    for tail, law, means in zip(iterate.tails, iterate.marginals, iterate.means, strict=True):
        if tail.is_cut:
            moment = abs(law @ np.arange(len(law), dtype=float) ** order) or 1e-300
            shares.append(tail.error * means.waiting * (tail.reach + order * tail.overshoot) ** (order - 1) / moment)
    return order * (controls.FLOOR * comparison.iteration_error + max(*shares, comparison.cut_error))


def among_neighbours(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The first axis has a point and its neighbours. A change may vanish by chance at one, but not at all of them."""
    sizes = np.abs(sizes)
    ratios = np.divide(sizes[0], sizes, out=np.zeros(sizes.shape), where=sizes > 0)
    return np.maximum(errors[0], (errors * np.minimum(ratios, MOST_NEIGHBOUR_RATIO)).max(axis=0))


def transform_trial(comparison: Comparison, value_of: ValueOf, leverage: float, more: ArrayLike = 0.0) -> Trial:
    values, errors = comparison.judged(value_of)
    floor = (relative_floor(comparison) + 2 * comparison.cut_mass) * leverage * np.minimum(4 * np.abs(1 - values), 1)
    return Trial(with_error(values, errors + (floor + controls.ROUNDING) * np.maximum(np.abs(values), 0.3) + more))


def resolution(comparison: Comparison, leverage: float) -> float:
    return min(controls.JOINT_LEVERAGE * leverage * (comparison.size + comparison.cut_mass), 2.0)
