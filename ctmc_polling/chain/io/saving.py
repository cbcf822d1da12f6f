"""Solutions in .npz files, without pickle. docs/reference/files.md gives the format."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.npyio import NpzFile

from ctmc_polling.approximation.region import Region, Truncation
from ctmc_polling.chain.build.generator import generator_of
from ctmc_polling.chain.build.sizing import require_fit
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.chain.truncation.accuracy import TruncationEstimate
from ctmc_polling.chain.truncation.solved import SolvedChain
from ctmc_polling.dynamics.server import compose
from ctmc_polling.errors import ModelError, PollingError
from ctmc_polling.markov.stationary_solver import Report
from ctmc_polling.model.io.decoding import LARGEST_FILE
from ctmc_polling.model.io.schema import model_from_dict
from ctmc_polling.model.regimes import has_one_regime
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import current_budget, progress, require_memory, validation
from ctmc_polling.runtime.files import FilePath, checked_path, replacing

FORMAT = "ctmc_polling solution"
CHAIN_VERSION, TRAIN_VERSION = 1, 2  # a file has the first version that can hold it
CHECK_TOL = 1e-10  # of a solve that checks a saved vector; every method reaches it
PIECE_BYTES = 2**24  # what NumPy writes at a time
COPIES_OF_A_PIECE = 5  # from a measurement: the piece, its bytes, and the growing buffers of zlib


def write(path: FilePath, solved: SolvedChain, tol: float | None) -> None:
    """`tol` is that of the search, or None for a truncation by hand."""
    space = solved.space
    header = {
        "format": FORMAT,
        "version": CHAIN_VERSION,
        "model": space.model.to_dict(),
        "truncation": dataclasses.asdict(space.region.as_truncation()),
        "solver": solved.report._asdict(),
        "error": dataclasses.asdict(solved.error),
        "regimes_checked": True,
        "tol": tol,
        "missing_mass": solved.cut_error.mass,
        "contributions": solved.cut_error.contributions.tolist(),
    }
    write_archive(path, header, np.savez_compressed, pi=solved.pi, queue_lengths=space.lengths)


def write_archive(path: FilePath, header: dict[str, Any], save: Callable[..., None], **arrays: np.ndarray) -> None:
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    require_memory(COPIES_OF_A_PIECE * min(max(array.nbytes for array in arrays.values()), PIECE_BYTES), "saving")
    with replacing(path) as stream:
        save(stream, header=text, **arrays)


@contextlib.contextmanager
def opened(path: FilePath) -> Iterator[tuple[NpzFile, dict[str, Any], Model]]:
    """The archive, its header and its model. Whatever fails in the block is taken for damage."""
    file = checked_path(path)
    with validation.within(str(file)):
        try:
            stream = file.open("rb")
        except OSError as error:
            raise ModelError(f"cannot read the file: {error.strerror}.") from None
        try:
            with stream, current_budget().in_force(), NpzFile(stream, allow_pickle=False) as archive:
                yield archive, *_header(archive)
        except PollingError:
            raise
        except Exception as error:  # zipfile, zlib, numpy and json each have their own
            raise ModelError("this is not a saved solution, or it is cut short or damaged.") from error


def member(archive: NpzFile, name: str, most_bytes: int) -> np.ndarray:
    assert archive.zip is not None
    if archive.zip.getinfo(f"{name}.npy").file_size > most_bytes + 4096:
        raise ModelError(f"its {name} is larger than it can be, so the file is damaged.")
    return archive[name]


def _header(archive: NpzFile) -> tuple[dict[str, Any], Model]:
    header = json.loads(member(archive, "header", 4 * LARGEST_FILE).tobytes())
    if header["format"] != FORMAT:
        raise ValueError(header["format"])
    if (version := validation.whole("version", header["version"], 1)) > TRAIN_VERSION:
        raise ModelError(
            f"the solution has format version {version}, but this release reads up to {TRAIN_VERSION}. "
            "Upgrade ctmc_polling."
        )
    model: Any = model_from_dict(header["model"])
    require_customers(model)
    return header, model


def contents(archive: NpzFile, header: dict[str, Any], model: Model, memory: int) -> tuple[SolvedChain, float | None]:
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
    tol = None if header.get("tol") is None else validation.tolerance(header["tol"])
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
