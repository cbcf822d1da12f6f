"""The functional equations of Saxena et al., section 6, as residuals.

They assume two queues with exponential residing times and no switchovers.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.calculus.numerics import fixed_point
from ctmc_polling.calculus.times import time_of
from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.inversion.functions import as_function
from ctmc_polling.model.advice import referred, referring
from ctmc_polling.model.scope import RESIDING_TIMES, plainest, require_customers
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.results.points import as_points, shaped
from ctmc_polling.transforms.residing import residing_times
from ctmc_polling.transforms.sources import InversionSetting


class _ResidingPair:
    def __init__(self, model: Model, s: ArrayLike) -> None:
        with referring(model, None):
            require_customers(model)
            model = plainest(model)
            RESIDING_TIMES.require(model)
        self.leaving = [1 / stay.mean for stay in residing_times(model)]
        if len(model.queues) != 2 or any(map(model.mean_switchover, model.stops)):
            raise referred("section 6 of Saxena et al. assumes two queues and no switchovers.", model)
        check_stability(model)
        self.rates = [queue.arrival_rate or 0.0 for queue in model.queues]
        self.services = [time_of(queue.service) for queue in model.queues]
        points = as_points("s", s, 2, complex)
        InversionSetting(1.0).refuse_outside(-points.real, lambda: 0, "Re s >= 0")
        self.s = points.reshape(-1, 2).T
        self.shape = points.shape[:-1]
        self.brought = [self.rates[i] * self.services[i](self.s[i]) for i in (0, 1)]

    def emptying(self, i: int) -> np.ndarray:
        """ωᵢ = ζ + λᵢ(1 − b̃ᵢ(ωᵢ)), where ζ, which the paper leaves undefined, is cᵢ + λⱼ(1 − b̃ⱼ(sⱼ))."""
        rate = self.rates[i]
        service = self.services[i]
        zeta = self.leaving[i] + self.brought[1 - i]
        return fixed_point(lambda root, zeta: zeta + rate * service(root), [zeta], rate * service.mean)


def residing_residuals(model: Model, first: object, second: object, s: ArrayLike) -> np.ndarray:
    """(6.1) for each visit, without its symmetry: a last axis of two residuals, which are 0 for the true laws.

    `first` and `second` are the joint workloads at the ends of the visits to the two queues, as laws or
    as functions of an array of points. Each residual is scaled so that it is at most the transforms' error.

    Parameters
    ----------
    model : Model
        Two queues with exponential residing times.
    first, second : joint law of the work, or callable
        At the ends of the visits.
    s : array
        With the two queues in its last axis.

    Returns
    -------
    array
        The residuals.

    Raises
    ------
    UnsupportedError
        If an assumption fails for the model.

    Examples
    --------
    >>> solution = cp.solve(cp.load_example("residing"))
    >>> ends = [solution.workload("visit_end", queue) for queue in (0, 1)]
    >>> bool(abs(cp.transforms.residing_residuals(solution.model, *ends, [0.7, 0.4])).max() < 1e-6)
    True
    """
    pair = _ResidingPair(model, s)
    ends = [as_function(law, "lst", 2) for law in (first, second)]
    residuals = []
    for i in (0, 1):
        emptied = pair.s.copy()
        emptied[i] = pair.emptying(i)
        kernel = 1 + (sum(pair.brought) - pair.s[i]) / pair.leaving[i]
        ratio = pair.s[i] / emptied[i]
        gap = kernel * ends[i](pair.s) - ends[1 - i](pair.s) + ratio * ends[1 - i](emptied)
        residuals.append(gap / (np.abs(kernel) + 1 + np.abs(ratio)))
    return np.array(residuals).T.reshape(*pair.shape, 2)


def kernel_residual(model: Model, second: object, s: ArrayLike) -> Any:
    """(6.4), for two equal queues, scaled in the same way. `second` is the workload when a visit to Q2 ends.

    Parameters
    ----------
    model : Model
        Two equal queues with exponential residing times.
    second : joint law of the work, or callable
        At the end of a visit to the second queue.
    s : array
        With the two queues in its last axis.

    Returns
    -------
    array
        The residuals, which are 0 for the true law.

    Raises
    ------
    UnsupportedError
        If an assumption fails for the model.

    Examples
    --------
    >>> stay = cp.Residing(cp.Exponential(rate=1))
    >>> model = cp.Model([cp.Queue(arrival_rate=0.3, service=cp.Exponential(mean=0.8), discipline=stay)] * 2)
    >>> second = cp.solve(model).workload("visit_end", 1)
    >>> bool(abs(cp.transforms.kernel_residual(model, second, [0.7, 0.4])) < 1e-6)
    True
    """
    pair = _ResidingPair(model, s)
    transform = as_function(second, "lst", 2)
    _require_equal(model, pair)
    s1, s2 = pair.s
    leaving = pair.leaving[0]
    spare = [1 - 2 * pair.rates[i] * pair.services[i].tail(pair.s[i]) for i in (0, 1)]
    near, far = (sum(pair.brought) - point for point in pair.s)
    kernel = -leaving * (near + far) - near * far
    weights = np.array([kernel, -s2 * spare[0] * (leaving + near), -s1 * spare[1] * leaving])
    values = [transform(np.array(point)) for point in ((s1, s2), (s1, s1), (s2, s2))]
    return shaped((weights * values).sum(axis=0) / np.abs(weights).sum(axis=0).clip(min=1e-300), pair.shape)


def kernel_contour(model: Model, angles: ArrayLike) -> Any:
    """(6.5): the points z with c − z + 2λ Re(1 − b̃(z)) = c·exp(iθ), at which the kernel K(z, z̄) of (6.4) is 0.

    Parameters
    ----------
    model : Model
        Two equal queues with exponential residing times.
    angles : array
        The values of θ.

    Returns
    -------
    array
        A complex point for each angle.

    Raises
    ------
    UnsupportedError
        If an assumption fails for the model.

    Examples
    --------
    >>> stay = cp.Residing(cp.Exponential(rate=1))
    >>> model = cp.Model([cp.Queue(arrival_rate=0.3, service=cp.Exponential(mean=0.8), discipline=stay)] * 2)
    >>> cp.transforms.kernel_contour(model, [1]).round(4).tolist()
    [(0.74-0.8415j)]
    """
    pair = _ResidingPair(model, np.zeros(2))
    _require_equal(model, pair)
    theta = as_points("angles", angles)
    rate, service = 2 * pair.rates[0], pair.services[0]
    circle = pair.leaving[0] * (1 - np.exp(1j * theta.ravel()))
    contour = fixed_point(lambda z, circle: circle + rate * service(z).real, [circle], rate * service.mean)
    return shaped(contour, theta.shape)


def boundary_residual(model: Model, second: object, angles: ArrayLike) -> Any:
    """(6.6): Re[(1 − ρ b̃ᵣ(z)) ṽ(z, z) exp(iθ/2) / z] on that contour, with ρ = 2λ E B and the residual service's b̃ᵣ.

    It is scaled to be at most the transform's error. `second` is the workload when a visit to Q2 ends.

    Parameters
    ----------
    model : Model
        Two equal queues with exponential residing times.
    second : joint law of the work, or callable
        At the end of a visit to the second queue.
    angles : array
        The values of θ.

    Returns
    -------
    array
        The residuals, which are 0 for the true law.

    Raises
    ------
    UnsupportedError
        If an assumption fails for the model.

    Examples
    --------
    >>> stay = cp.Residing(cp.Exponential(rate=1))
    >>> model = cp.Model([cp.Queue(arrival_rate=0.3, service=cp.Exponential(mean=0.8), discipline=stay)] * 2)
    >>> second = cp.solve(model).workload("visit_end", 1)
    >>> bool(abs(cp.transforms.boundary_residual(model, second, [1, 2])).max() < 1e-6)
    True
    """
    theta = as_points("angles", angles)
    if ((theta <= 0) | (theta >= 2 * np.pi)).any():
        raise ModelError("angles must lie between 0 and 2π, since the boundary condition has a pole at both ends.")
    z = np.ravel(kernel_contour(model, theta))
    pair = _ResidingPair(model, np.column_stack([z, z]))
    weights = (1 - 2 * pair.rates[0] * pair.services[0].tail(z)) * np.exp(0.5j * theta.ravel()) / z
    return shaped((weights * as_function(second, "lst", 2)(pair.s)).real / np.abs(weights), theta.shape)


def _require_equal(model: Model, pair: _ResidingPair) -> None:
    if any(values[0] != values[1] for values in (pair.rates, pair.leaving, [service.law for service in pair.services])):
        raise UnsupportedError("the kernel equation and its boundary assume two equal queues. Use residing_residuals.")
