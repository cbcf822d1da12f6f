"""The transforms of the laws that have them in closed form."""

import math

import numpy as np
from scipy import linalg, special

from ctmc_polling.calculus.curves import Bernstein
from ctmc_polling.calculus.numerics import gauss_nodes
from ctmc_polling.model import distributions
from ctmc_polling.model.slots import SLACK

SHARP_SCV = 0.05


class TimeTransform(Bernstein):
    """1 − E exp(−sX) for a law of the model."""

    corners: tuple[float, ...] = ()  # where the density jumps, or an atom sits
    support = (0.0, math.inf)

    def __init__(self, law: distributions.Law) -> None:
        super().__init__()
        self.law = law

    def moments(self, order: int) -> list[float]:
        return [self.law.moment(k) for k in range(1, order + 1)]

    @property
    def finest(self) -> float:
        """The shortest time over which the density changes much, corners apart."""
        return self.mean

    @property
    def ripples(self) -> list[tuple[float, float]]:
        """The mean and the variance of each part that varies so little that its sums form waves."""
        variance = max(self.second - self.mean**2, 0.0)
        return [(self.mean, variance)] if variance < SHARP_SCV * self.mean**2 else []

    def beyond(self, x: float, s: np.ndarray) -> np.ndarray | None:
        """E[exp(−sX); X > x], or None where that needs a quadrature."""
        return None

    def capped(self, x: np.ndarray, s: np.ndarray) -> np.ndarray | None:
        """1 − E exp(−s·min(X, x)), or None where that needs a quadrature."""
        return None

    def density(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def survival(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def _mixed(s: np.ndarray, weights: np.ndarray, rates: np.ndarray, power: int) -> np.ndarray:
    """Σ weights / (rates + s)^power"""
    total = np.zeros_like(s, np.result_type(s, float))
    for weight, rate in zip(weights, rates, strict=True):
        total += weight / (rate + s) if power == 1 else weight * (1 / (rate + s)) ** power
    return total


class ExponentialsTime(TimeTransform):
    def __init__(self, law: distributions.Law) -> None:
        super().__init__(law)
        self.weights, _, self.rates = law.phases()
        self.abscissa = law.tail_rate
        self.pieces = [(weight, 1 / rate, 1) for weight, rate in zip(self.weights, self.rates, strict=True)]

    def values(self, s: np.ndarray) -> np.ndarray:
        return s / (self.rates[0] + s) if len(self.rates) == 1 else s * _mixed(s, self.weights, self.rates, 1)

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        return [_mixed(s, self.weights * self.rates, self.rates, k + 1) for k in range(1, order + 1)]

    @property
    def finest(self) -> float:
        return float(1 / self.rates.max())

    def beyond(self, x: float, s: np.ndarray) -> np.ndarray:
        return np.exp(-s * x) * _mixed(s, self.weights * self.rates * np.exp(-self.rates * x), self.rates, 1)

    def capped(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        pairs = zip(self.weights, self.rates, strict=True)
        return np.sum([special.expm1(-(rate + s) * x) * (-weight * s / (rate + s)) for weight, rate in pairs], axis=0)

    def density(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-np.multiply.outer(x, self.rates)) @ (self.weights * self.rates)

    def survival(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-np.multiply.outer(x, self.rates)) @ self.weights


class GammaTime(TimeTransform):
    def __init__(self, law: distributions.Gamma | distributions.Erlang) -> None:
        super().__init__(law)
        self.shape = law.shape if isinstance(law, distributions.Gamma) else float(law.stages)
        self.rate = self.abscissa = self.shape / law.mean
        self.pieces = [(1.0, law.mean, int(self.shape))] * (self.shape in range(1, 51))

    def values(self, s: np.ndarray) -> np.ndarray:
        if self.shape not in (1, 2, 3, 4, 5, 6):
            return -special.expm1(-self.shape * special.log1p(s / self.rate))
        ratio = self.rate / (self.rate + s)
        total = s / (self.rate + s)
        stage = total
        for _ in range(int(self.shape) - 1):
            total = stage + ratio * total
        return total

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        terms = [np.exp(-self.shape * special.log1p(s / self.rate))]
        for k in range(order):
            terms.append(terms[-1] * (self.shape + k) / ((k + 1) * (self.rate + s)))
        return terms[1:]

    @property
    def finest(self) -> float:
        return min(self.mean, math.sqrt(self.shape) / self.rate)

    def beyond(self, x: float, s: np.ndarray) -> np.ndarray | None:
        """Along the ray on which the exponent is real, by Gauss–Laguerre."""
        if (np.abs((self.rate + s) * x) < 20 + 2 * self.shape).any():
            return None
        nodes, weights = special.roots_laguerre(40)
        growth = (1 + np.multiply.outer(1 / ((self.rate + s) * x), nodes)) ** (self.shape - 1)
        return self.density(np.array(x)) * np.exp(-s * x) * (growth * weights).sum(axis=-1) / (self.rate + s)

    def density(self, x: np.ndarray) -> np.ndarray:
        scaled = self.rate * x
        return self.rate * np.exp(special.xlogy(self.shape - 1, scaled) - scaled - special.gammaln(self.shape))

    def survival(self, x: np.ndarray) -> np.ndarray:
        return special.gammaincc(self.shape, self.rate * x)


class PhasedTime(TimeTransform):
    """α (s − T)⁻¹, by substitution in the Schur form of T."""

    def __init__(self, law: distributions.Law) -> None:
        super().__init__(law)
        self.phases = law.phases()
        self.upper, basis = linalg.schur(self.phases.generator, "complex")
        self.start, self.ones, self.exits = (
            self.phases.initial @ basis,
            basis.conj().sum(axis=0),
            self.phases.exits @ basis.conj(),
        )
        self.abscissa = law.tail_rate
        self.links = [np.flatnonzero(self.upper[:j, j]) for j in range(len(self.upper))]

    def _resolved(self, rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        solved = np.empty((len(rows), *s.shape), complex)
        for j, links in enumerate(self.links):
            solved[j] = (rows[j] + sum(self.upper[i, j] * solved[i] for i in links)) / (s - self.upper[j, j])
        return solved

    def values(self, s: np.ndarray) -> np.ndarray:
        return s * like(s, np.einsum("j,j...->...", self.ones, self._resolved(self.start, s)))

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        rows = self._resolved(self.start, s)
        terms = []
        for _ in range(order):
            rows = self._resolved(rows, s)
            terms.append(like(s, np.einsum("j,j...->...", self.exits, rows)))
        return terms

    @property
    def finest(self) -> float:
        return float(1 / np.abs(self.upper.diagonal()).max())

    def beyond(self, x: float, s: np.ndarray) -> np.ndarray:
        rows = self._resolved(self.start @ linalg.expm(self.upper * x), s)
        return np.exp(-s * x) * like(s, np.einsum("j,j...->...", self.exits, rows))

    def _phase_at(self, x: np.ndarray) -> np.ndarray:
        rows = [self.phases.initial @ linalg.expm(self.phases.generator * time) for time in np.ravel(x)]
        return np.reshape(rows, (*np.shape(x), -1))

    def density(self, x: np.ndarray) -> np.ndarray:
        return self._phase_at(x) @ self.phases.exits

    def survival(self, x: np.ndarray) -> np.ndarray:
        return self._phase_at(x).sum(axis=-1)


def like(s: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values if np.iscomplexobj(s) else values.real


def _point_terms(x: float, s: np.ndarray, order: int) -> list[np.ndarray]:
    """x^k exp(−sx) / k! for k = 0, ..., order."""
    return [np.exp(-s * x) * (x**k / math.factorial(k)) for k in range(order + 1)]


class DeterministicTime(TimeTransform):
    def __init__(self, law: distributions.Deterministic) -> None:
        super().__init__(law)
        self.value = law.value
        self.corners = (law.value,)
        self.support = (law.value, law.value)
        self.pieces = [(1.0, law.value, 0)]

    finest = math.inf

    def values(self, s: np.ndarray) -> np.ndarray:
        return -special.expm1(-self.value * s)

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        return _point_terms(self.value, s, order)[1:]

    def survival(self, x: np.ndarray) -> np.ndarray:
        return 1.0 * (x < self.value)


class GeometricTime(TimeTransform):
    finest = math.inf

    def __init__(self, law: distributions.Geometric) -> None:
        super().__init__(law)
        self.slot = law.slot
        self.chance = law.chance
        self.abscissa = law.tail_rate
        self.corners = (law.slot,)
        self.support = (law.slot, law.longest)

    @property
    def ripples(self) -> list[tuple[float, float]]:
        return [(self.slot, 0.0)]

    def values(self, s: np.ndarray) -> np.ndarray:
        one = -special.expm1(-self.slot * s)
        return one / (self.chance + (1 - self.chance) * one)

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        """The time is one slot, and then with the chance q another such time."""
        q = 1 - self.chance
        one = _point_terms(self.slot, s, order)
        divisor = self.chance - q * special.expm1(-self.slot * s)
        terms: list[np.ndarray] = []
        for k in range(order + 1):
            terms.append((self.chance * one[k] + q * sum(one[k - j] * terms[j] for j in range(k))) / divisor)
        return terms[1:]

    def survival(self, x: np.ndarray) -> np.ndarray:
        return (1 - self.chance) ** np.floor(np.maximum(x, 0) / self.slot * (1 + SLACK))


class UniformTime(TimeTransform):
    def __init__(self, law: distributions.Uniform) -> None:
        super().__init__(law)
        self.low = law.low
        self.high = law.high
        self.width = law.high - law.low
        self.corners = self.support = (law.low, law.high)

    def values(self, s: np.ndarray) -> np.ndarray:
        u = s * self.width
        small = np.abs(u) < 0.5
        near = np.where(small, u, 0)
        far = np.where(small, 1, u)
        series = np.polynomial.polynomial.polyval(-near, [1 / math.factorial(k) for k in range(2, 17)])
        spread = np.where(small, near * series, 1 + special.expm1(-far) / far)
        shift = -special.expm1(-self.low * s)
        return shift + spread * (1 - shift)

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        """Integration by parts is stable for large s, and Gauss's rule is exact for the others."""
        small = np.abs(s) * self.width < order + 4
        near = np.where(small, s, 0)
        far = np.where(small, 1 / self.width, s)
        nodes, weights = gauss_nodes(order + 16)
        summed = sum(
            weight * np.array(_point_terms(self.low + self.width * node, near, order))
            for node, weight in zip(nodes, weights, strict=True)
        )
        by_parts = 0.0
        terms = []
        for low, high in zip(_point_terms(self.low, far, order), _point_terms(self.high, far, order), strict=True):
            terms.append(by_parts := (by_parts + (low - high) / self.width) / far)
        return list(np.where(small, summed, terms)[1:])

    @property
    def finest(self) -> float:
        return self.width

    def beyond(self, x: float, s: np.ndarray) -> np.ndarray | None:
        start = min(max(x, self.low), self.high)
        return -np.exp(-s * start) * special.expm1(-s * (self.high - start)) / (s * self.width) if s.all() else None

    def density(self, x: np.ndarray) -> np.ndarray:
        return ((x >= self.low) & (x <= self.high)) / self.width

    def survival(self, x: np.ndarray) -> np.ndarray:
        return np.clip((self.high - x) / self.width, 0, 1)


class LomaxTime(TimeTransform):
    """An exponential time whose rate is gamma distributed. The trapezoid rule in the logarithm of
    that rate is exact to rounding for Re s >= 0, since no pole comes within π/2 of the real line."""

    is_light = False

    def __init__(self, law: distributions.Lomax) -> None:
        super().__init__(law)
        self.shape = law.shape
        self.scale = law.scale

    def _rates(self, shape: float, s: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Weights and rates for means of (rate + s)^−order over a gamma rate with this shape."""
        step = min(0.2, 0.45 / math.sqrt(shape + order))
        spare = shape - order
        smallest = min(float(np.abs(s[s != 0]).min(initial=1.0)) * self.scale, 1.0)
        lowest = max(math.log(smallest) - 38 / (1 + shape), -690)
        if spare > 0.1:
            lowest = max(lowest, math.log(spare) - 9 / math.sqrt(spare) - 40 / spare)
        logs = np.arange(math.log(shape + 9 * math.sqrt(shape) + 40), lowest - step, -step) - math.log(shape)
        weights = np.exp(shape * (logs - np.expm1(logs)))
        weights[-1] /= -math.expm1(-shape * step)  # with the geometric tail below it
        return weights / weights.sum(), shape * np.exp(logs) / self.scale

    def values(self, s: np.ndarray) -> np.ndarray:
        return s * _mixed(s, *self._rates(self.shape, s, 1), 1)

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        weights, rates = self._rates(self.shape + 1, s, order + 1)
        return [self.shape / self.scale * _mixed(s, weights, rates, k + 1) for k in range(1, order + 1)]

    def mixed_differences(self, order: int, point: float) -> np.ndarray:
        table = np.full((order + 1, order + 1), np.nan)
        s = np.array([point])
        for m in range(min(order + 1, math.ceil(self.shape))):
            weights, rates = self._rates(self.shape - m, s, order + 1)
            inverse_moment = self.law.moment(m) / math.factorial(m)
            table[m] = [inverse_moment * _mixed(s, weights, rates, n + 1)[0] for n in range(order + 1)]
        return table

    def beyond(self, x: float, s: np.ndarray) -> np.ndarray:
        excess = LomaxTime(distributions.Lomax(self.shape, self.scale + x))
        return np.exp(-s * x) * self.survival(np.array(x)) * (1 - excess.values(s))

    def density(self, x: np.ndarray) -> np.ndarray:
        return self.shape / (self.scale + x) * self.survival(x)

    def survival(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-self.shape * np.log1p(x / self.scale))
