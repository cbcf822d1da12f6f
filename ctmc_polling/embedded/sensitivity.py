"""Derivatives of the mean lengths and waits, from solutions at three nearby values of each parameter."""

import numpy as np

from ctmc_polling.approximation.differences import (
    NoDerivativeError,
    NoisyMeans,
    Slope,
    derivative_table,
    extrapolated,
    is_near_corner,
    natural_scale,
)
from ctmc_polling.embedded.search.comparison import Comparison
from ctmc_polling.embedded.search.converging import converged
from ctmc_polling.embedded.search.scales import room_of
from ctmc_polling.errors import REFUSALS, ModelError, UnstableError
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.varying.parameters import Parameter, shifted
from ctmc_polling.results.tables import FigureTable
from ctmc_polling.runtime import progress
from ctmc_polling.runtime.status import progress_within

# In steps from the parameter's value: a cubic through these and that value, and a parabola to judge it.
STENCILS = (1, -1, 2), (-1, 1, -2), (1, 2, 3), (-1, -2, -3)
STEP_FACTOR = 1.0  # times the cube root of the error, at which noise and curvature do about equal harm
LONGEST_STEP = 0.05  # of the parameter's range
LEAST_ROOM = 0.03
POLE_STEPS = 2.0  # times the distance to the pole, which a step must stay well within
CURVATURE_SAFETY = 2.0


def by_differences(solved: Comparison, tol: float, caps: np.ndarray | None, listed: list[Parameter]) -> FigureTable:
    def slope(index: int) -> Slope:
        stage = f"the derivatives by {listed[index].name}, {index + 1} of {len(listed)}"
        progress.info("%s", stage)
        with progress_within(lambda: stage):
            return _slope(solved, tol, caps, listed[index])

    return derivative_table(solved.top.model.row_names, listed, slope, solved.error)


def _slope(solved: Comparison, tol: float, caps: np.ndarray | None, parameter: Parameter) -> Slope:
    model = solved.top.model
    if is_near_corner(parameter):
        raise NoDerivativeError("the fitted law changes its phases there")
    # The means have a pole at the boundary of stability.
    room = room_of(model)
    nearest = POLE_STEPS * min(room, 1 / solved.top.system.scale)  # where no formula gives the room, a scale does
    share = min(STEP_FACTOR * tol ** (1 / 3) * min(max(room, LEAST_ROOM) ** 0.5, nearest), LONGEST_STEP)
    step = share * (parameter.reach or natural_scale(model, parameter))
    for stencil in STENCILS:
        try:
            models = [shifted(model, parameter, count * step) for count in stencil]
            for nearby in models:
                check_stability(nearby)
        except (ModelError, UnstableError):
            continue
        try:
            trains = [converged(each, tol, caps) for each in models]
        except (*REFUSALS, UnstableError) as refusal:
            raise NoDerivativeError(refusal.reason.removesuffix(".")) from None
        return extrapolated(
            _means(solved), list(map(_means, trains)), step * np.array(stencil), safety=CURVATURE_SAFETY
        )
    raise NoDerivativeError("the model is valid and stable at no values nearby")


def _means(comparison: Comparison) -> NoisyMeans:
    values = np.array(comparison.top.row_means).T[[0, 2]]
    return NoisyMeans(values, np.full(values.shape, min(comparison.size, 1e300)))
