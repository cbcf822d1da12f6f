"""Truncated power series, so that one formula gives both a transform's values and its moments.

A coefficient that does not exist is NaN. It spreads to whatever depends on it, but an exact zero
times NaN stays zero, so a moment is infinite only if a heavy tail reaches it.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Orders = tuple[int, ...]


@functools.cache
def _powers(orders: Orders) -> np.ndarray:
    """The exponents of each coefficient, one row per variable."""
    return np.indices([order + 1 for order in orders]).reshape(len(orders), -1)


@functools.cache
def _products(orders: Orders) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of coefficients whose product is kept, sorted by where it goes, and the start of each group."""
    powers = _powers(orders)
    left, right = np.nonzero((powers[:, :, None] + powers[:, None, :] <= np.array(orders)[:, None, None]).all(axis=0))
    by_target = np.argsort(left + right, kind="stable")
    left = left[by_target]
    right = right[by_target]
    return left, right, np.searchsorted(left + right, np.arange(powers.shape[1]))


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = left * right
    if np.isnan(product).any():
        product[(left == 0) | (right == 0)] = 0
    return product


class TaylorSeries:
    """An array of series in `len(orders)` variables, each cut off after its order. The last axis holds the terms."""

    __array_ufunc__ = None  # so that `array * series` comes here

    def __init__(self, terms: np.ndarray, orders: Orders) -> None:
        self.terms = terms
        self.orders = orders

    @classmethod
    def linear(cls, directions: Sequence[ArrayLike], orders: Orders) -> "TaylorSeries":
        """Σ directions[v] · (variable v)"""
        arrays = np.broadcast_arrays(*directions)
        powers = _powers(orders)
        terms = np.zeros((*arrays[0].shape, powers.shape[1]))
        for variable, direction in enumerate(arrays):
            terms[..., (powers[variable] == 1) & (powers.sum(axis=0) == 1)] = direction[..., None]
        return cls(terms, orders)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms.shape[:-1]

    @property
    def constant(self) -> np.ndarray:
        return self.terms[..., 0]

    @property
    def degree(self) -> int:
        return sum(self.orders)

    @property
    def degrees(self) -> np.ndarray:
        return _powers(self.orders).sum(axis=0)

    def like(self, terms: np.ndarray) -> "TaylorSeries":
        return TaylorSeries(terms, self.orders)

    def copy(self) -> "TaylorSeries":
        return self.like(self.terms.copy())

    def sum(self, axis: int) -> "TaylorSeries":
        return self.like(self.terms.sum(axis=axis))

    def __getitem__(self, index: Any) -> "TaylorSeries":
        return self.like(self.terms[index])

    def __setitem__(self, index: Any, value: "Operand") -> None:
        self.terms[index] = self._lifted(value)

    def __neg__(self) -> "TaylorSeries":
        return self.like(-self.terms)

    def __add__(self, other: "Operand") -> "TaylorSeries":
        return self.like(self.terms + self._lifted(other))

    def __sub__(self, other: "Operand") -> "TaylorSeries":
        return self.like(self.terms - self._lifted(other))

    def __rsub__(self, other: "Operand") -> "TaylorSeries":
        return self.like(self._lifted(other) - self.terms)

    def __mul__(self, other: "Operand") -> "TaylorSeries":
        if not isinstance(other, TaylorSeries):
            return self.like(_times(self.terms, np.asarray(other)[..., None]))
        left, right, starts = _products(self.orders)
        return self.like(np.add.reduceat(_times(self.terms[..., left], other.terms[..., right]), starts, axis=-1))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Operand") -> "TaylorSeries":
        return self * (1 / other)

    def __rtruediv__(self, other: "Operand") -> "TaylorSeries":
        inverse = 1 / self.constant
        return (self * inverse).into([(-1.0) ** k for k in range(self.degree + 1)]) * inverse * other

    def into(self, taylor: Any) -> "TaylorSeries":
        """f(self), from the Taylor coefficients of f at this series' constant term."""
        step = self.copy()
        step.terms[..., 0] = 0
        value = step * taylor[self.degree]
        for k in range(self.degree - 1, 0, -1):
            value = (value + taylor[k]) * step
        return value + taylor[0]

    def with_step(self, direction: "Operand") -> "TaylorSeries":
        """self + direction·ε, for a new variable with ε² = 0. `derivative` reads the term in ε."""
        terms = np.stack(np.broadcast_arrays(self.terms, self._lifted(direction)), axis=-1)
        return TaylorSeries(terms.reshape(*terms.shape[:-2], -1), (*self.orders, 1))

    def derivative(self) -> "TaylorSeries":
        return TaylorSeries(self.terms[..., 1::2], self.orders[:-1])

    def _lifted(self, other: "Operand") -> np.ndarray:
        if isinstance(other, TaylorSeries):
            return other.terms
        other = np.asarray(other)
        terms = np.zeros((*other.shape, self.terms.shape[-1]), np.result_type(other, float))
        terms[..., 0] = other
        return terms


Operand = TaylorSeries | np.ndarray | complex
# What a formula takes and gives: an array of points, or an array of series.
Values = Any


def raw(values: Values) -> np.ndarray:
    return values.terms if isinstance(values, TaylorSeries) else values


def wrapped(array: np.ndarray, like: Values) -> Values:
    return like.like(array) if isinstance(like, TaylorSeries) else array


def constant(values: Values) -> Any:
    return values.constant if isinstance(values, TaylorSeries) else values


def zeros(like: Values) -> Values:
    return wrapped(np.zeros_like(raw(like)), like)


def stack(rows: Sequence[Values], axis: int = 0) -> Values:
    return wrapped(np.stack(np.broadcast_arrays(*map(raw, rows)), axis), rows[0])


def column(weights: np.ndarray, like: Values) -> np.ndarray:
    """`weights` along a first axis, before the axes of `like`."""
    return weights.reshape(-1, *[1] * len(like.shape))


def dot(weights: np.ndarray, rows: Values) -> Values:
    """Σ weights[j]·rows[j]. Rows without weight are not read."""
    array = raw(rows)
    if not weights.all():
        weights, array = weights[weights != 0], array[weights != 0]
    if len(weights) > 4:
        return wrapped(np.einsum("j,j...->...", weights, array), rows)
    total = np.zeros(array.shape[1:], array.dtype)
    for weight, row in zip(weights, array, strict=True):
        total += weight * row
    return wrapped(total, rows)


def moments(transform: TaylorSeries) -> np.ndarray:
    """E X^k for k = 0, 1, ..., from the series of E exp(−sX). One that does not exist is infinite."""
    signed = [(-1) ** k * float(math.factorial(k)) for k in range(transform.degree + 1)]
    return infinite_if_missing(transform.terms.real * signed)


def infinite_if_missing(values: ArrayLike) -> Any:
    return np.where(np.isnan(values), np.inf, values) + 0.0
