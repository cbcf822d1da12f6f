"""Maps on one axis of an array [left bond, right bond, site's state], and solves with a sum of three."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import schur

from ctmc_polling.runtime import checkpoint, require_memory
from ctmc_polling.tensor.sites.operators import Bands
from ctmc_polling.tensor.train import kernels

LEFT, RIGHT, SITE = range(3)  # the axes
FACTOR_BYTES = 16
UNCHECKED_BYTES = 1e7  # less than the slack in the estimate of a round


def on_axis(matrix: np.ndarray | sp.csr_array, x: np.ndarray, axis: int, onto: np.ndarray | None = None) -> np.ndarray:
    """The matrix applied along one axis, and added `onto` an array if one is given. A site's matrix is sparse."""
    a, b, n = x.shape
    if axis == SITE:
        assert isinstance(matrix, sp.csr_array)
        out = np.zeros((a, b, matrix.shape[0])) if onto is None else onto
        flat = np.ascontiguousarray(x).reshape(a * b, n)
        indices = (part.astype(np.int64, copy=False) for part in (matrix.indptr, matrix.indices))
        kernels.add_on_site(out.reshape(a * b, matrix.shape[0]), flat, *indices, matrix.data)
        return out
    image = (matrix @ x.reshape(a, b * n)).reshape(len(matrix), b, n) if axis == LEFT else matrix @ x
    return image if onto is None else np.add(onto, image, out=onto)


class Triangular(NamedTuple):
    """A matrix in real Schur form. `units` has the first index of each eigenvalue or conjugate pair, and the end."""

    matrix: np.ndarray
    units: np.ndarray
    scales: np.ndarray
    eigenvalues: np.ndarray  # one for each index

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Triangular":
        below = np.append(matrix.diagonal(-1), 0.0)[: len(matrix)]
        firsts = np.flatnonzero(below)
        is_first = np.ones(len(matrix) + 1, bool)
        is_first[firsts + 1] = False
        units = np.flatnonzero(is_first)
        scales = np.ones(len(matrix))
        scales[firsts] = np.sqrt(-below[firsts] / matrix[firsts, firsts + 1])
        eigenvalues = matrix.diagonal().astype(complex)
        eigenvalues.imag[firsts] = -matrix[firsts, firsts + 1] * scales[firsts]
        eigenvalues[firsts + 1] = eigenvalues[firsts].conj()
        return cls(np.ascontiguousarray(matrix), units, scales[units[:-1]], eigenvalues)


def triangularised(matrix: np.ndarray) -> tuple[Triangular, np.ndarray]:
    """The Schur form, and the orthogonal frame whose columns give it."""
    if not np.isfinite(matrix).all():
        raise FloatingPointError
    form, frame = schur(matrix, check_finite=False)
    return Triangular.of(form), frame


class Occupation:
    """The time spent in each state of a block, given what flows into it."""

    def __init__(self, left: Triangular, right: Triangular, site: Bands) -> None:
        shifts = np.add.outer(left.eigenvalues[left.units[:-1]], right.eigenvalues).ravel()
        if (size := FACTOR_BYTES * len(shifts) * len(site.entries)) > UNCHECKED_BYTES:
            require_memory(size, "the factors of a site")
        factors = kernels.factorise(shifts, site.distinct, site.entries)
        self._arguments = (*left[:3], *right[:3], factors, site.order, site.blocks, *site[4:])

    def __call__(self, inflow: np.ndarray) -> np.ndarray:
        """It overwrites its argument."""
        checkpoint()
        if inflow.size:
            kernels.occupy(inflow, *self._arguments)
        return inflow
