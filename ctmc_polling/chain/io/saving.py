"""A solved chain in an archive. It is built anew when it is read, and its vector is checked against it."""

import dataclasses

import numpy as np
import scipy.sparse as sp
from numpy.lib.npyio import NpzFile

from ctmc_polling.approximation.archive import Header, Packed, member
from ctmc_polling.approximation.region import Region, Truncation
from ctmc_polling.chain.build.generator import generator_of
from ctmc_polling.chain.build.sizing import require_fit
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.chain.truncation.accuracy import TruncationEstimate
from ctmc_polling.chain.truncation.solved import SolvedChain
from ctmc_polling.dynamics.server import compose
from ctmc_polling.errors import ModelError
from ctmc_polling.markov.stationary_solver import Report
from ctmc_polling.model.regimes import has_one_regime
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import progress, validation

VERSION = 1
CHECK_TOL = 1e-10  # of a solve that checks a saved vector; every method reaches it


def packed(solved: SolvedChain, tol: float | None) -> Packed:
    """`tol` is that of the search, or None for a truncation by hand."""
    space = solved.space
    header = {
        "truncation": dataclasses.asdict(space.region.as_truncation()),
        "solver": solved.report._asdict(),
        "error": dataclasses.asdict(solved.error),
        "regimes_checked": True,
        "tol": tol,
        "missing_mass": solved.cut_error.mass,
        "contributions": solved.cut_error.contributions.tolist(),
    }
    return Packed(VERSION, header, {"pi": solved.pi, "queue_lengths": space.lengths}, is_compressible=True)


def unpacked(archive: NpzFile, header: Header, model: Model, memory: int) -> tuple[SolvedChain, float]:
    tables = tabulate(compose(model))
    region = Region.of(model, Truncation(**header["truncation"]))
    require_fit(tables, region, memory)
    chain = StateSpace(tables, region)
    solver = header["solver"]
    report = Report(str(solver["method"]), int(solver["iterations"]), _error(solver["error"]))
    pi = member(archive, "pi", 8 * chain.states).astype(float, casting="equiv")
    is_same = np.array_equal(member(archive, "queue_lengths", 8 * chain.lengths.size), chain.lengths)
    if not (is_same and pi.shape == (chain.states,) and _is_stationary(pi, generator_of(chain), report.error)):
        raise ModelError("its probabilities do not belong to its model, so the file has been changed.")
    size = _error(header["error"]["truncation"])
    contributions = [_error(share) for share in header.get("contributions", [0.0] * (len(model.queues) + 1))]
    cut_error = TruncationEstimate(
        size,
        _error(header.get("missing_mass", size)),
        validation.flag("certified", header["error"]["certified"]),
        np.reshape(contributions, len(model.queues) + 1),
    )
    saved = SolvedChain(chain, pi, report, None, cut_error)
    tol = np.inf if header.get("tol") is None else validation.tolerance(header["tol"])
    return saved if header.get("regimes_checked") or has_one_regime(model) else _checked(saved), tol


def _checked(saved: SolvedChain) -> SolvedChain:
    """A file without `regimes_checked` may give two regimes the wrong masses, or hide one beyond its caps."""
    fresh = SolvedChain.of(saved.space, min(max(saved.report.error, CHECK_TOL), 0.5))
    is_same = np.abs(saved.pi - fresh.pi).sum() <= saved.report.error + CHECK_TOL + fresh.report.error
    if is_same and (fresh.error.estimate < 1 or saved.error.estimate == 1):
        return saved
    progress.warning("the saved solution missed metastable states of its model, so it was solved again.")
    return fresh


def _error(value: float) -> float:
    if not 0 <= value < np.inf:
        raise ValueError(value)
    return float(value)


def _is_stationary(pi: np.ndarray, generator: sp.csr_array, error: float) -> bool:
    """A vector within `error` of the stationary one has a residual of at most twice that times the fastest rate."""
    if not (np.isfinite(pi).all() and pi.min() >= -error and abs(pi.sum() - 1) < 1e-9):
        return False
    return bool(np.abs(pi @ generator).sum() <= 2 * (error + 1e-13) * -generator.diagonal().min())
