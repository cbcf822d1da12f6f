"""Functions of a point to second order. Those of one visit have a low rank, and are kept as factors."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from ctmc_polling.calculus.curves import Bernstein


class Symmetric:
    """The matrix leftᵀ·right + rightᵀ·left, by the rows of its factors."""

    __array_ufunc__ = None  # so that a NumPy number leaves the product to this class

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self.left = left.reshape(-1, left.shape[-1])
        self.right = right.reshape(self.left.shape)

    @classmethod
    def zero(cls, size: int) -> "Symmetric":
        return cls(np.zeros((0, size)), np.zeros((0, size)))

    @classmethod
    def square(cls, vector: np.ndarray, weight: float) -> "Symmetric":
        return cls(vector, weight / 2 * vector)

    def __add__(self, other: "Symmetric") -> "Symmetric":
        if not len(self.left) or not len(other.left):
            return self if len(self.left) else other
        return Symmetric(np.concatenate([self.left, other.left]), np.concatenate([self.right, other.right]))

    def __mul__(self, factor: float) -> "Symmetric":
        return Symmetric(self.left, self.right * factor)

    __rmul__ = __mul__

    def row(self, index: int) -> np.ndarray:
        return self.left[:, index] @ self.right + self.right[:, index] @ self.left

    def without(self, index: int) -> "Symmetric":
        """With zeros in that row and that column."""
        others = np.arange(self.left.shape[1]) != index
        return Symmetric(self.left * others, self.right * others)

    def add_to(self, matrix: np.ndarray) -> None:
        """In place, and in one pass over a symmetric matrix in C order."""
        first, second = np.concatenate([self.left, self.right]), np.concatenate([self.right, self.left])
        if len(first):
            dgemm(1.0, first.T, second.T, 1.0, matrix.T, trans_b=True, overwrite_c=True)


class Quadratic(NamedTuple):
    """The function first·y − ½ y·second·y. For one minus a transform these are moments, factorial for counts."""

    first: np.ndarray
    second: Symmetric

    def through(self, curve: Bernstein) -> "Quadratic":
        """curve(self(y))"""
        return Quadratic(curve.mean * self.first, curve.mean * self.second + Symmetric.square(self.first, curve.second))

    def replacing(self, row: int, by: "Quadratic") -> "Quadratic":
        """self(y with by(y) in this row)"""
        first, added = replaced(self.first, self.second.row(row), row, by)
        return Quadratic(first, self.second.without(row) + added)


def replaced(first: np.ndarray, second_row: np.ndarray, row: int, by: Quadratic) -> Quadratic:
    """The new first moments, and what the second ones gain in place of that row and its column."""
    others = np.arange(len(first)) != row
    shared = second_row * others + second_row[row] / 2 * by.first
    return Quadratic(first * others + first[row] * by.first, Symmetric(shared, by.first) + first[row] * by.second)
