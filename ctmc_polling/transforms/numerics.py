"""Roots, integrals and quotients of the form 0/0, for arrays of points and for series alike."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import comb, expit

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.transforms.series import Series, Values, column, constant, dot, raw, zeros

ROUNDING = 4e-16


def fixed_point(step: Callable[..., Values], arguments: list[Values], contraction: float) -> Values:
    """The θ = step(θ, *arguments) with Re θ >= 0, where `step` shrinks distances by `contraction` < 1.

    Other roots lie outside that half plane, so the secant method is kept inside it.
    """
    points = [constant(argument) for argument in arguments]
    before = np.zeros_like(points[0])
    root = gap_before = step(before, *points)
    floor = np.minimum(4 * root.real / (1 - contraction), 0)  # below 0 only for arguments beyond the domain
    for count in range(200):
        gap = step(root, *points) - root
        moving = np.abs(gap) > (2 + count) * ROUNDING * np.abs(root) + (count > 30) * 10 * ROUNDING
        if not moving.any():
            break
        change = gap - gap_before
        gain = np.divide(before - root, change, out=np.ones_like(root), where=moving & (change != 0))
        gain = np.where(np.abs(gain) * (1 - contraction) <= 4, gain, 1)
        before, gap_before, root = root, gap, root + gain * gap
        root = root + np.maximum(floor - root.real, 0)
    else:
        raise ConvergenceError("the equation of a busy period did not converge.")
    if not isinstance(arguments[0], Series):
        return root + gap
    flat = [Series.linear([0.0], (1,)) + point for point in points]
    slope = step(Series.linear([1.0], (1,)) + root, *flat).terms[..., 1]
    series = zeros(arguments[0]) + root
    for _ in range(series.degree):  # each round makes one more order right
        series = series + (step(series, *arguments) - series) / (1 - slope)
    return series


@functools.cache
def gauss_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def crowded_nodes(level: int) -> tuple[np.ndarray, np.ndarray]:
    """The tanh-sinh rule on (0, 1), whose nodes crowd at both ends."""
    step = 2.0 ** -(level + 3)
    t = np.arange(-3.25, 3.25 + step / 2, step)
    nodes = expit(np.pi * np.sinh(t))
    return nodes, step * np.pi * np.cosh(t) * nodes * nodes[::-1]


def refined(integral: Callable[[int], Values], what: str, levels: int = 6) -> Values:
    """`integral(level)` at the first level that repeats the one before."""
    before = integral(0)
    for level in range(1, levels):
        value = integral(level)
        allowed = 1e-11 * np.abs(raw(value)) if isinstance(value, Series) else 1e-11
        if not (np.abs(raw(value) - raw(before)) > allowed).any():
            return value
        before = value
    raise ConvergenceError(f"the integral over {what} did not converge.")


def series_slope(function: Callable[[Series], Series], start: Series, end: Series) -> Series:
    """(f(end) − f(start)) / (end − start) for series without constant terms, as the mean of f′ between them.

    `function` gets an extra first axis. Each coefficient is a polynomial along the way, so the rule is exact.
    """
    nodes, weights = gauss_nodes(start.degree // 2 + 1)
    return dot(weights, function((start + (end - start) * column(nodes, start)).with_step(1.0)).derivative())


class Rough(NamedTuple):
    """Values with their absolute errors."""

    value: Values
    error: Values


def divided(numerator: np.ndarray, noise: np.ndarray, denominator: np.ndarray) -> Rough:
    """A quotient whose numerator is only known up to `noise`."""
    usable = np.abs(denominator) > 1e-290
    denominator = np.where(usable, denominator, 1)
    return Rough(numerator / denominator, np.where(usable, noise / np.abs(denominator), np.inf))


def stepped_round(
    direct: Rough, enough: float, reach: np.ndarray, moved: Callable[[np.ndarray, np.ndarray], Rough]
) -> Rough:
    """Mend the values whose error passes `enough`, as it does near a 0/0, by extrapolating from further inside.

    `moved(chosen, steps)` evaluates the chosen points at steps into the domain, of at most 0.4·`reach`.
    A circle round the point would be more accurate, but it can leave the domain.
    """
    chosen = (direct.error > enough) & (reach > 0)
    if not chosen.any():
        return direct
    value, error = np.array(direct.value), np.array(direct.error)
    spacings, multiples = 0.05 * 0.25 ** np.arange(5), np.arange(1, 9)
    inside = moved(chosen, np.outer(np.outer(spacings, multiples), reach[chosen]))
    for values, errors in zip(*(np.split(part, len(spacings)) for part in inside), strict=True):
        weights = [-((-1.0) ** multiples[:order]) * comb(order, multiples[:order]) for order in range(1, 9)]
        guesses = [weight @ values[: len(weight)] for weight in weights]
        for order in (4, 6, 8):
            doubt = np.abs(guesses[order - 1] - guesses[order - 2]) + np.abs(weights[order - 1]) @ errors[:order]
            doubt += 0.1 * np.abs(guesses[order - 2] - guesses[order - 3])
            better = doubt < error[chosen]
            value[chosen] = np.where(better, guesses[order - 1], value[chosen])
            error[chosen] = np.where(better, doubt, error[chosen])
    return Rough(value, error)
