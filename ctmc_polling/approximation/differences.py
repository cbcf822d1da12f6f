"""Derivatives of the mean lengths and waits by finite differences, and their table."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import Parameter
from ctmc_polling.results.estimate import Estimate, with_error
from ctmc_polling.results.tables import Error, FigureTable

# Nearer to a corner 1/k than this share of the way to the next, a two-moment fit's square root costs the digits.
NEAR_CORNER = 1e-3


class NoDerivativeError(ConvergenceError):
    """One derivative cannot be given, though the others can."""


class Slope(NamedTuple):
    """Derivatives by one parameter, and their errors: a row for the mean lengths and a row for the mean waits."""

    value: np.ndarray
    error: np.ndarray


class NoisyMeans(NamedTuple):
    value: np.ndarray
    noise: np.ndarray  # relative


def natural_scale(model: Model, parameter: Parameter) -> float:
    """A change of the parameter that counts as large, also at an end of its range."""
    if parameter.scale > 0 or parameter.field not in ("arrival_rate", "rate"):
        return parameter.scale or 1.0
    laws = [law for queue in model.queues for law in (queue.service, queue.switchover) if law]
    return 1 / sum(law.moment(1) for law in laws)


def is_near_corner(parameter: Parameter) -> bool:
    return parameter.corner is not None and parameter.reach <= NEAR_CORNER * corner_spacing(parameter.corner)


def corner_spacing(corner: float) -> float:
    """1/k − 1/(k + 1)"""
    return corner**2 / (1 + corner)


def extrapolated(
    origin: NoisyMeans,
    nearby: list[NoisyMeans],
    distances: np.ndarray,
    offset: float = 0.0,
    power: int = 1,
    safety: float = 1.0,
) -> Slope:
    """The derivative at the distance |offset| of f(d) = f(0) + d · polynomial(d ** (1 / power)).

    Its error has the noise, and `safety` times the change from a polynomial through one point fewer.
    """
    roots = (distances / distances[0]) ** (1 / power)
    place = (abs(offset) / distances[0]) ** (1 / power)

    def weights(count: int) -> np.ndarray:
        orders = np.arange(count)
        derivatives = (1 + orders / power) * place**orders
        return np.linalg.solve(np.vander(roots[:count], increasing=True).T, derivatives) / distances[:count]

    changes = np.array([means.value - origin.value for means in nearby])
    noises = np.array([means.value * means.noise + origin.value * origin.noise for means in nearby])
    fine = weights(len(nearby))
    coarse = weights(len(nearby) - 1)
    value = np.tensordot(fine, changes, 1)
    curvature = abs(value - np.tensordot(coarse, changes[:-1], 1))
    return Slope(value, safety * curvature + np.tensordot(abs(fine), noises, 1))


def derivative_table(
    names: Sequence[str], listed: list[Parameter], slope: Callable[[int], Slope], error: Error
) -> FigureTable:
    """`names` are those of the rows that a slope covers."""
    values, errors = np.full((2, len(listed), 2, len(names)), np.nan)
    notes = ["that is the solution's; each derivative has its own"]
    for row, parameter in enumerate(listed):
        try:
            values[row], errors[row] = slope(row)
        except NoDerivativeError as reason:
            notes.append(f"none by {parameter.name}, since {reason}")
    labels = {
        "parameter": [parameter.name for parameter in listed for _ in names],
        "queue": list(names) * len(listed),
    }
    columns = {
        "value": cast(Estimate, np.repeat([each.value for each in listed], len(names))),  # it needs no error
        "d_mean_length": with_error(values[:, 0].ravel(), errors[:, 0].ravel()),
        "d_mean_wait": with_error(values[:, 1].ravel(), errors[:, 1].ravel()),
    }
    return FigureTable("derivatives", labels, columns, error, {}, "; ".join(notes), are_derivatives=True)
