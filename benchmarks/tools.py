"""The tools that are timed. Peers get the generator for free, with its first state pinned."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as linalg


def _pinned(solve):
    def stationary(generator):
        transposed = sp.csc_matrix(-generator.T)
        rest = solve(transposed[1:, 1:], -transposed[1:, 0].toarray().ravel())
        return np.append(1, rest) / (1 + rest.sum())

    return stationary


def _splu(matrix, rhs):
    options = {"SymmetricMode": True}
    return linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(rhs)


def _spilu(matrix, rhs):
    preconditioner = linalg.LinearOperator(matrix.shape, linalg.spilu(matrix).solve)
    return linalg.gmres(matrix, rhs, M=preconditioner, rtol=1e-10, restart=30, maxiter=100)[0]


def _pyamg(matrix, rhs):
    import pyamg

    # Its default coarsest solver is dense, which is ruinous wherever coarsening stops early.
    hierarchy = pyamg.ruge_stuben_solver(sp.csr_array(matrix), coarse_solver="splu")
    return hierarchy.solve(rhs, tol=1e-9, accel="gmres", maxiter=200)


PEERS = {
    "spsolve": _pinned(linalg.spsolve),
    "splu": _pinned(_splu),
    "spilu": _pinned(_spilu),
    "pyamg": _pinned(_pyamg),
}
