"""Derivatives of the mean lengths and waits, from trains at three nearby values of each parameter."""

import numpy as np

from ctmc_polling.chain.differences import NoDerivativeError, Slope, is_near_corner, natural_scale
from ctmc_polling.chain.sensitivity import derivative_table
from ctmc_polling.errors import REFUSALS, ModelError, UnstableError
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import Parameter, parameters, shifted
from ctmc_polling.results.tables import FigureTable
from ctmc_polling.runtime import progress
from ctmc_polling.runtime.status import progress_within
from ctmc_polling.tensor.laws.ladder import Ladder
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.converging import converged
from ctmc_polling.tensor.search.costs import room_of

# In steps from the parameter's value: a cubic through these and that value, and a parabola to judge it.
STENCILS = (1, -1, 2), (-1, 1, -2), (1, 2, 3), (-1, -2, -3)
STEP_FACTOR = 1.0  # times the cube root of the error, at which noise and curvature do about equal harm
LONGEST_STEP = 0.05  # of the parameter's range
LEAST_ROOM = 0.03
CURVATURE_SAFETY = 2.0
ADJOINT_SOLVES = 4  # what all sensitivities of a sparse chain cost, with its own solve


def solves_for(model: Model) -> int:
    return len(STENCILS[0]) * len(parameters(model))


def by_differences(ladder: Ladder) -> FigureTable:
    listed = parameters(ladder.model)

    def slope(index: int) -> Slope:
        stage = f"the derivatives by {listed[index].name}, {index + 1} of {len(listed)}"
        progress.info("%s", stage)
        with progress_within(lambda: stage):
            return _slope(ladder, listed[index])

    return derivative_table(ladder.model, listed, slope, ladder.first.error)


def _slope(ladder: Ladder, parameter: Parameter) -> Slope:
    model = ladder.model
    if is_near_corner(parameter):
        raise NoDerivativeError("the fitted law changes its phases there")
    # The means have a pole at the boundary of stability.
    room = max(room_of(model, check_stability(model)), LEAST_ROOM)
    share = min(STEP_FACTOR * ladder.tol ** (1 / 3) * room**0.5, LONGEST_STEP)
    step = share * (parameter.reach or natural_scale(model, parameter))
    for stencil in STENCILS:
        try:
            models = [shifted(model, parameter, count * step) for count in stencil]
            for nearby in models:
                check_stability(nearby)
        except (ModelError, UnstableError):
            continue
        try:
            trains = [ladder.first, *(converged(each, ladder.tol, ladder.continuation.caps)[1] for each in models)]
        except (*REFUSALS, UnstableError) as refusal:
            raise NoDerivativeError(refusal.reason.removesuffix(".")) from None
        return _differentiated(np.array([0, *stencil]) * step, *map(np.array, zip(*map(_means, trains), strict=True)))
    raise NoDerivativeError("the model is valid and stable at no values nearby")


def _means(comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
    values = np.array(comparison.top.means).T[[0, 2]]
    return values, np.abs(values) * min(comparison.size, 1e300)


def _differentiated(nodes: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Slope:
    def weights(count: int) -> np.ndarray:
        return np.linalg.inv(np.vander(nodes[:count] / nodes[1], increasing=True))[1] / nodes[1]

    fine = np.tensordot(weights(4), values, 1)
    curvature = np.abs(fine - np.tensordot(weights(3), values[:3], 1))
    return Slope(fine, CURVATURE_SAFETY * curvature + np.tensordot(np.abs(weights(4)), errors, 1))
