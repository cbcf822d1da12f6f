"""Derivatives of the mean lengths and waits from solves at nearby parameters, for where the adjoint gives none.

Each is one-sided, since the chain may change its shape at the parameter's value, or end there.
"""

import numpy as np

from ctmc_polling.approximation.differences import (
    NoDerivativeError,
    NoisyMeans,
    Slope,
    corner_spacing,
    extrapolated,
    is_near_corner,
    natural_scale,
)
from ctmc_polling.approximation.region import Region, capacities
from ctmc_polling.chain import controls
from ctmc_polling.chain.build.sizing import require_fit
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import RuleTables
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.dynamics.server import ServerModes
from ctmc_polling.errors import ConvergenceError, ModelError, TooLargeError, UnstableError, UnsupportedError
from ctmc_polling.markov.direct.plain import SparseLu
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import Parameter, shifted
from ctmc_polling.runtime import memory_limit, progress

TOLERANCES = 1e-11, 1e-9  # of each solve: the second is for an iteration that stalls before the first
LEAST_NOISE = 1e-14  # of a mean, from the rounding of its own sum
NODES = np.array([1.0, 2.0, 3.0])  # a parabola through three quotients, and a line through two to judge it
STEP_FACTOR = 0.25  # times the cube root of the noise, at which noise and curvature do about equal harm
MOST_STEPS = 4  # each a tenth of the one before, for means that turn sharply, as between two regimes
# These three are shares of a derivative's natural size.
AIM = 1e-5  # no smaller step is tried below this error
SETTLED = 1e-3  # a truncation is wide enough once it moves the derivative by less
LARGEST_ERROR = 0.05  # beyond this the quotients have no limit in sight
AT_CORNER = 1e-12  # the fit itself takes such an scv for 1/k
CAP_FACTORS = 0.8, 1.0, 1.6, 2.5, 4.0  # the first is the cheap check that usually suffices


class Differences:
    """All solves of one quotient share a truncation, so that its error is smooth and cancels."""

    def __init__(self, chain: StateSpace) -> None:
        self._model = chain.model
        self._region = chain.region
        self._is_cut = accuracy.truncated_queues(chain)
        self._solved: dict[tuple[Model, float], NoisyMeans] = {}

    def slope(self, parameter: Parameter) -> Slope:
        progress.info("the derivatives by %s, from solves nearby", parameter.name)
        scale = natural_scale(self._model, parameter)
        signs = [sign for sign in (-1, 1) if self._can_move(parameter, sign * AIM * (parameter.reach or scale))]
        if len(signs) == 2 and not is_near_corner(parameter):
            return self._one_sided(parameter, 1, parameter.reach)
        if not signs:
            raise NoDerivativeError("the model is valid at no value nearby")
        try:  # one odd parameter must not cost the table
            if parameter.corner is not None:
                return self._beside_corner(parameter, parameter.corner, signs)
            return self._from_end(parameter, signs[0], scale)
        except (ConvergenceError, ModelError, TooLargeError, UnstableError, UnsupportedError) as error:
            raise NoDerivativeError(error.reason.rstrip(".")) from None

    def _can_move(self, parameter: Parameter, step: float) -> bool:
        try:
            shifted(self._model, parameter, step)
        except ModelError:
            return False
        return True

    def _beside_corner(self, parameter: Parameter, corner: float, signs: list[int]) -> Slope:
        """Below 1/k a two-moment law is smooth in √(1/k − scv), and above it in scv.

        The two sides differ in the third moment. Where that matters, the error at 1/k covers both derivatives.
        """
        offset = parameter.value - corner
        if abs(offset) > AT_CORNER * corner:
            signs = [int(np.sign(offset))]
        spacing = corner_spacing(corner)
        sides = [self._one_sided(parameter, sign, spacing, offset, power=2 if sign < 0 else 1) for sign in signs]
        low = np.min([side.value - side.error for side in sides], axis=0)
        high = np.max([side.value + side.error for side in sides], axis=0)
        middle = np.mean([side.value for side in sides], axis=0)
        return Slope(middle, np.maximum(high - middle, middle - low))

    def _from_end(self, parameter: Parameter, sign: int, scale: float) -> Slope:
        """A jump that the model never makes can lead beyond its truncation, so the caps are varied too."""
        if not self._is_cut.any():
            return self._one_sided(parameter, sign, scale)
        earlier = self._one_sided(parameter, sign, scale, widening=CAP_FACTORS[0])
        for widening in CAP_FACTORS[1:]:
            slope = self._one_sided(parameter, sign, scale, widening=widening)
            change = abs(slope.value - earlier.value)
            size = self._means(self._model, widening).value / scale + abs(slope.value)
            if not (change > SETTLED * size).any():
                return Slope(slope.value, slope.error + controls.SAFETY * change)
            earlier = slope
        raise NoDerivativeError(f"it still moves with caps {CAP_FACTORS[-1]:g} times as large. Solve with larger caps")

    def _one_sided(
        self, parameter: Parameter, sign: int, scale: float, offset: float = 0.0, power: int = 1, widening: float = 1.0
    ) -> Slope:
        """The derivative of means that are smooth in the `power`-th root of the distance from value − offset."""

        def means_at(distance: float) -> NoisyMeans:
            move = sign * distance - offset
            return self._means(shifted(self._model, parameter, move) if move else self._model, widening)

        origin = means_at(0.0)
        exists = np.isfinite(origin.value)
        step = max(STEP_FACTOR * np.cbrt(origin.noise[0].max()) * scale, abs(offset) / NODES[1] ** power)
        best, least_share = None, np.inf
        for _ in range(MOST_STEPS):
            distances = abs((parameter.value + sign * step * NODES**power) - parameter.value)  # as they are rounded
            if not (np.diff(distances, prepend=0) > 0).all():
                break
            slope = extrapolated(origin, [means_at(distance) for distance in distances], distances, offset, power)
            size = origin.value / natural_scale(self._model, parameter) + abs(slope.value)
            share = np.max(np.divide(slope.error, size, out=np.zeros_like(size), where=exists & (size != 0)))
            if not share < least_share and least_share <= LARGEST_ERROR:
                break
            if share < least_share:
                best, least_share = slope, share
            if share <= AIM:
                break
            step /= 10
        if best is None or least_share > LARGEST_ERROR:
            raise NoDerivativeError("the means do not change smoothly with it")
        return Slope(sign * best.value, best.error)

    def _means(self, model: Model, widening: float) -> NoisyMeans:
        if (model, widening) not in self._solved:
            self._solved[model, widening] = _solved_means(model, self._region_for(model, widening))
        return self._solved[model, widening]

    def _region_for(self, model: Model, widening: float) -> Region:
        caps, weights, total = self._region
        caps = np.where(self._is_cut, np.ceil(widening * caps), caps)
        # To first order in its rate, a queue without arrivals needs room for one batch.
        is_opened = (model.fed & ~self._model.fed) | (model.largest_batches > self._model.largest_batches)
        caps = np.minimum(np.where(is_opened, caps + model.largest_batches, caps), capacities(model))
        return Region(caps.astype(np.int64), weights, int(np.ceil(widening * total)))


def _solved_means(model: Model, region: Region) -> NoisyMeans:
    tables = RuleTables(ServerModes(model, frozenset(), -1), None)
    require_fit(tables, region, memory_limit(None))
    chain = StateSpace(tables, region)
    try:
        solver = accuracy.solver_of(chain)
        solver.refine(TOLERANCES[0])
    except ConvergenceError:
        solver = accuracy.solver_of(chain)
        solver.refine(TOLERANCES[1])
    if solver.report.method == SparseLu.name:  # one more substitution wins back the digits that its pivots lose
        solver.method.refine(LEAST_NOISE)
    pi = solver.pi
    noise = max(solver.report.error, LEAST_NOISE)
    # Elimination is right in every entry. An iteration knows a rare event to fewer digits.
    serving = chain.per_mode(pi) @ tables.serving
    rarity = np.where((serving > 0) & (not solver.report.is_entrywise), serving, 1.0)
    return NoisyMeans(
        accuracy.mean_figures(chain, pi)[:2], noise * np.array([np.ones_like(rarity), 1 + 1 / np.sqrt(rarity)])
    )
