"""Solutions in .npz files, without pickle. docs/results.md gives the format."""

import dataclasses
import json
from typing import Any

import numpy as np

from ctmc_polling.chain.accuracy import Shortfall
from ctmc_polling.chain.sizing import memory_limit
from ctmc_polling.chain.solution import Solution
from ctmc_polling.chain.space import build_chain
from ctmc_polling.chain.truncation import Truncation
from ctmc_polling.errors import ModelError, PollingError
from ctmc_polling.markov.equilibrium import Report
from ctmc_polling.markov.runtime import memory_budget, progress, require_memory
from ctmc_polling.model import checks
from ctmc_polling.model.files import model_from_dict
from ctmc_polling.model.regimes import has_one_regime
from ctmc_polling.model.texts import LARGEST_FILE
from ctmc_polling.results.writing import FilePath, checked_path, replacing

FORMAT, FORMAT_VERSION = "ctmc_polling solution", 1
CHECK_TOL = 1e-10  # of a solve that checks a saved vector; every method reaches it
PIECE_BYTES = 2**24  # what NumPy writes at a time
COPIES_OF_A_PIECE = 5  # from a measurement: the piece, its bytes, and the growing buffers of zlib


def save(solution: Solution, path: FilePath) -> None:
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "model": solution.model.to_dict(),
        "truncation": dataclasses.asdict(solution.chain.truncation),
        "solver": solution.solver._asdict(),
        "error": dataclasses.asdict(solution.error),
        "regimes_checked": True,
    }
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    largest = max(solution.pi.nbytes, solution.chain._lengths.nbytes)
    require_memory(COPIES_OF_A_PIECE * min(largest, PIECE_BYTES), "saving")
    with replacing(path) as stream:
        np.savez_compressed(stream, header=text, pi=solution.pi, queue_lengths=solution.chain._lengths)


def load_solution(path: FilePath, max_memory: float | str | None = None) -> Solution:
    """Read what `solution.save` wrote. The chain is built anew, and the vector is checked against it."""
    file = checked_path(path)
    memory = memory_limit(max_memory)
    with checks.within(str(file)):
        try:
            stream = file.open("rb")
        except OSError as error:
            raise ModelError(f"cannot read the file: {error.strerror}.") from None
        try:
            with stream, memory_budget(memory), np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                return _read(archive, memory)
        except PollingError:
            raise
        except Exception as error:  # zipfile, zlib, numpy and json each have their own
            raise ModelError("this is not a saved solution, or it is cut short or damaged.") from error


def _member(archive: Any, name: str, most_bytes: int) -> np.ndarray:
    if archive.zip.getinfo(f"{name}.npy").file_size > most_bytes + 4096:
        raise ModelError(f"its {name} is larger than it can be, so the file is damaged.")
    return archive[name]


def _read(archive: Any, max_memory: int) -> Solution:
    header = json.loads(_member(archive, "header", 4 * LARGEST_FILE).tobytes())
    if header["format"] != FORMAT:
        raise ValueError(header["format"])
    if (version := checks.whole("version", header["version"], 1)) > FORMAT_VERSION:
        raise ModelError(
            f"the solution has format version {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade ctmc_polling."
        )
    model: Any = model_from_dict(header["model"])
    chain, solver, error = (
        build_chain(model, Truncation(**header["truncation"]), max_memory),
        header["solver"],
        header["error"],
    )
    report = Report(str(solver["method"]), int(solver["iterations"]), _error(solver["error"]))
    pi = _member(archive, "pi", 8 * chain.states).astype(float, casting="equiv")
    is_same = np.array_equal(_member(archive, "queue_lengths", 8 * chain._lengths.size), chain._lengths)
    if not (is_same and pi.shape == (chain.states,) and _is_stationary(pi, chain._passing_generator(), report.error)):
        raise ModelError("its probabilities do not belong to its model, so the file has been changed.")
    shortfall = Shortfall(_error(error["truncation"]), checks.flag("certified", error["certified"]), np.empty(0))
    solution = Solution(chain, pi, report, None, shortfall)
    return solution if header.get("regimes_checked") or has_one_regime(model) else _checked(solution)


def _checked(saved: Solution) -> Solution:
    """A file without `regimes_checked` may give two regimes the wrong masses, or hide one beyond its caps."""
    fresh = Solution._of(saved.chain, min(max(saved.solver.error, CHECK_TOL), 0.5))
    is_same = np.abs(saved.pi - fresh.pi).sum() <= saved.solver.error + CHECK_TOL + fresh.solver.error
    if is_same and (fresh.error.estimate < 1 or saved.error.estimate == 1):
        return saved
    progress.warning("the saved solution has missed a regime of its model, so its chain was solved again.")
    return fresh


def _error(value: float) -> float:
    if not 0 <= value < np.inf:
        raise ValueError(value)
    return float(value)


def _is_stationary(pi: np.ndarray, generator: Any, error: float) -> bool:
    """A vector within `error` of the stationary one has a residual of at most twice that times the fastest rate."""
    if not (np.isfinite(pi).all() and pi.min() >= -error and abs(pi.sum() - 1) < 1e-9):
        return False
    return bool(np.abs(pi @ generator).sum() <= 2 * (error + 1e-13) * -generator.diagonal().min())
