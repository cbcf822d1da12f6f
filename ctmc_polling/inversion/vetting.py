"""Conditions that the transform of every law meets, and the rounding error of a user's function.

A total mass below 1 passes: the rest lies at infinity, as for the busy period of an overloaded queue.
"""

from collections.abc import Callable
from typing import NoReturn

import numpy as np
from scipy import fft, linalg

from ctmc_polling.errors import ModelError
from ctmc_polling.inversion.functions import Function
from ctmc_polling.inversion.lattice import Circles

SLACK = 1e-7  # a smaller breach may be the error of a quadrature or a linear solve inside the function
MOST_NOISE = 1e-4  # a larger scatter is no rounding, and would leave no digit after inversion
_RING = 0.1 * np.exp(2j * np.pi * np.arange(32) / 32)  # in distances to the domain's edge; 0.1¹⁶ is below rounding
_HALVINGS = 12  # of the distance to the origin; further on, a formula that is 0/0 there loses its digits
_BOCHNER_POINTS = 64

Ray = Callable[[np.ndarray], np.ndarray]  # the transform as a function of s, or of 1 − z


def refuse(function: Function, why: str) -> NoReturn:
    raise ModelError(
        f"this function is no {function.member.upper()} of a law: {why}. "
        f"Check its constant factor, its branch and the model's stability, or try check_{function.member}."
    )


def vet_lst_on_axis(function: Function, s: float) -> None:
    """On the real axis, from a little beyond s down towards 0."""
    _vet_ray(function, function.where_defined, s * 2.0 ** np.arange(3, -_HALVINGS, -1), "s")


def vet_lst(function: Function, line: np.ndarray, values: np.ndarray) -> float:
    """Refuse what is no LST, by its values on an evenly spaced vertical line. Give the error of one value."""
    vet_lst_on_axis(function, line[0].real)
    noise = _vetted_noise(function, function.where_defined, line[0].real, "s")
    # Bochner: a measure is positive exactly if every such matrix is positive semidefinite.
    least = linalg.eigvalsh(linalg.toeplitz(values[:_BOCHNER_POINTS]))[0]
    if least < -SLACK - _BOCHNER_POINTS * noise:
        refuse(function, f"its values along Re s = {line[0].real:.4g} need a negative probability")
    return noise


def vet_pgf(function: Function, circles: Circles, damped: np.ndarray) -> float:
    """Refuse what is no PGF, by its coefficients on these circles. Give the error of one value."""
    gaps = 1 - np.array(circles.radii)

    def ray(y: np.ndarray) -> np.ndarray:
        return function.where_defined(1 - np.multiply.outer(gaps, y) if function.width else 1 - gaps[0] * y)

    noise = _vetted_noise(function, ray, 1.0, "")
    slack = max(noise, 1e-13) + circles.repeats  # rounding as in the inversion's error, with a factor to spare
    # A pole inside a circle gives negative powers, which the FFT takes for the highest ones.
    for axis, (count, radius) in enumerate(zip(circles.nodes, circles.radii, strict=True)):
        sums = damped.sum(axis=tuple(other for other in range(damped.ndim) if other != axis))
        if (sums > radius ** np.arange(count) * (1 + SLACK) + slack * damped.size / count).any():
            refuse(function, "it has a coefficient above 1, or a singularity inside the unit disc")
    least = np.unravel_index(damped.argmin(), damped.shape)
    if damped[least] < -slack:
        refuse(function, f"its coefficient at {list(map(int, least))} is negative, or it is singular in the unit disc")
    _vet_ray(function, ray, 2.0 ** -np.arange(_HALVINGS), "")
    return noise


def _noise(ray: Ray, point: float) -> float:
    """A bound on the error of a value near a real point. On a circle, an analytic function has no negative powers."""
    powers = fft.fft(ray(point * (1 + _RING)), norm="ortho")
    return 4 * float(np.sqrt(np.mean(np.abs(powers[len(_RING) // 2 :]) ** 2)))  # four standard deviations


def _vetted_noise(function: Function, ray: Ray, point: float, variable: str) -> float:
    if not (noise := _noise(ray, point)) <= MOST_NOISE:
        refuse(function, f"it is not analytic{_place(variable, point)}, or rounding has spoilt its values")
    return noise


def _vet_ray(function: Function, ray: Ray, points: np.ndarray, variable: str) -> None:
    """Towards the origin a transform is real, and rises within [0, 1]. Only a breach beyond the rounding counts."""
    values = ray(points.astype(complex))
    points = points[np.isfinite(values)]
    values = values[np.isfinite(values)]
    breaches = {
        "is not real": np.abs(values.imag),
        "exceeds 1": values.real - 1,
        "is negative": -values.real,
        "is not monotone": -np.diff(values.real, prepend=values.real[:1]),
    }
    for what, sizes in breaches.items():
        for k in np.flatnonzero(sizes > SLACK):
            if sizes[k] > SLACK + 3 * (_noise(ray, points[k]) + _noise(ray, points[max(int(k) - 1, 0)])):
                value = values[k] if what == "is not real" else values[k].real
                refuse(function, f"on the real axis it {what}, with the value {value:.8g}{_place(variable, points[k])}")


def _place(variable: str, point: float) -> str:
    return f" at {variable} = {point:.4g}" if variable else ""
