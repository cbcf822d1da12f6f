"""The tools that are timed, each as work for `processes.runs` that gives the mean queue lengths."""

import os
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as linalg

import ctmc_polling as cp
from benchmarks.prism import prism_model
from benchmarks.processes import STARTED, timed
from benchmarks.suite import SUITE

RESIDUALS = 1e-4, 1e-6, 1e-8, 1e-10  # an iterative peer's time is that for the first of these that is enough


def load_kernels():
    """Some kernels come in one form for short queues and one for long, and some run only on large chains."""
    for name, total in (("limited-3", 40), ("limited-2", 150)):
        cp.solve(SUITE[name][0], 1e-9, cp.Truncation(total=total)).queue_lengths().mean()


def ours(model, truncation, tol=1e-9):
    load_kernels()
    yield STARTED
    while True:
        solution, seconds = timed(cp.solve, model, tol, truncation)
        yield seconds, (solution.chain.states, solution.queue_lengths().mean())
        del solution


def our_builder(model, truncation):
    load_kernels()
    yield STARTED
    while True:
        yield timed(lambda: cp.build_chain(model, truncation).generator.shape[0])[::-1]


def _silence():
    for stream in (1, 2):  # a failing peer can print a line per state
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)


def _storm_program(model, truncation):
    import stormpy

    _silence()
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "model.sm").write_text(prism_model(model, truncation))
        program = stormpy.parse_prism_program(str(file), prism_compatibility=True)
    return stormpy, program, stormpy.parse_properties('R{"n"}=? [LRA]', program)


def storm(model, truncation):
    stormpy, program, properties = _storm_program(model, truncation)

    def first_mean():
        chain = stormpy.build_model(program, properties)
        result = stormpy.model_checking(chain, properties[0], environment=stormpy.Environment())
        return np.array([result.get_value(chain.initial_states[0])])

    yield STARTED
    yield timed(first_mean)[::-1]


def storm_builder(model, truncation):
    stormpy, program, properties = _storm_program(model, truncation)
    yield STARTED
    while True:
        yield timed(lambda: stormpy.build_model(program, properties).nr_states)[::-1]


def _pinned(model, truncation, set_up, residuals=()):
    """These peers get the generator for free, with its first state pinned. `set_up` gives a solver."""
    chain = cp.build_chain(model, truncation)
    transposed = sp.csc_matrix(-chain.generator.T)
    matrix, rhs = transposed[1:, 1:], -transposed[1:, 0].toarray().ravel()
    _silence()
    yield STARTED
    solve, preparing = timed(set_up, matrix)
    for residual in residuals or [None]:
        rest, seconds = timed(solve, rhs, residual)
        yield preparing + seconds, np.append(1, rest) @ chain.queue_lengths / (1 + rest.sum())


def spsolve(model, truncation):
    return _pinned(model, truncation, lambda matrix: lambda rhs, _: linalg.spsolve(matrix, rhs))


def splu(model, truncation):
    def set_up(matrix):
        factors = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return lambda rhs, _: factors.solve(rhs)

    return _pinned(model, truncation, set_up)


def spilu(model, truncation):
    def set_up(matrix):
        inverse = linalg.LinearOperator(matrix.shape, linalg.spilu(matrix).solve)
        return lambda rhs, residual: linalg.gmres(matrix, rhs, M=inverse, rtol=residual, restart=30, maxiter=100)[0]

    return _pinned(model, truncation, set_up, RESIDUALS)


def pyamg(model, truncation):
    from pyamg import ruge_stuben_solver

    def set_up(matrix):
        # Its default coarsest solver is dense, which is ruinous wherever coarsening stops early.
        hierarchy = ruge_stuben_solver(sp.csr_array(matrix), coarse_solver="splu")
        return lambda rhs, residual: hierarchy.solve(rhs, tol=residual, accel="gmres", maxiter=200)

    return _pinned(model, truncation, set_up, RESIDUALS)


PEERS = {peer.__name__: peer for peer in (storm, pyamg, splu, spsolve, spilu)}
