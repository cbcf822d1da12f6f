"""The sparse solver, apart from its numerics, so that a refusal or a choice does not wait for them to load."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.chain.build.region import LARGEST_CAP, Region, capacities
from ctmc_polling.chain.build.sizing import require_fit
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.chain.truncation.initial import first_outline
from ctmc_polling.chain.truncation.search import Search, refuse_a_crowd
from ctmc_polling.dynamics.server import compose
from ctmc_polling.errors import TooLargeError
from ctmc_polling.model import scope
from ctmc_polling.model.stability import Balance, check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import memory_budget

if TYPE_CHECKING:
    from ctmc_polling.chain.solution import SparseSolution

# Nominal seconds of one core for a whole search, from measurements, by the states of its first guess.
PER_STATE, PER_STATE_AND_QUEUE = 3e-6, 1.5e-6
HOPELESS_POINTS = 1e9  # vectors of lengths


def solve_chain(model: Model, tol: float, by_hand: Region | None, memory: int) -> "SparseSolution":
    scope.require("solve", model, scope.SPARSE_CHAIN)
    if by_hand is None:
        refuse_a_crowd(model, check_stability(model), memory)
    tables = tabulate(compose(model))
    with memory_budget(memory):
        if by_hand is None:
            solved = Search(tables, tol, memory).run()
        else:
            require_fit(tables, by_hand, memory)
            from ctmc_polling.chain.truncation.solved import Solved

            solved = Solved.of(StateSpace(tables, by_hand), tol)
        from ctmc_polling.chain.solution import SparseSolution

        return SparseSolution(solved, tol if by_hand is None else None)


def predicted_seconds(model: Model, balance: Balance, tol: float, memory: int) -> float:
    """Infinite for a chain that cannot fit."""
    if _least_points(model, balance, tol) > HOPELESS_POINTS:
        return math.inf
    try:
        size = Search(tabulate(compose(model)), tol, memory).guessed_size()
    except TooLargeError:
        return math.inf
    return size.states * (PER_STATE + PER_STATE_AND_QUEUE * len(model.queues)) if size.fits(4 * memory) else math.inf


def _least_points(model: Model, balance: Balance, tol: float) -> float:
    """The vectors of lengths in the first guess, counted without the server's modes, which many queues make costly."""
    outline = first_outline(model, balance, math.log(10 / tol), np.zeros(len(model.queues), bool))
    counts = np.eye(1, 200)[0]  # by their weighted total
    for cap, slope in zip(np.minimum(outline.caps, capacities(model)), outline.slopes, strict=True):
        lengths = np.linspace(0, int(min(cap, LARGEST_CAP)), int(min(cap, 1000)) + 1)
        totals = np.rint(lengths * min(slope / outline.reach, 0.5) * (len(counts) - 1)).astype(int)
        counts = np.convolve(counts, np.bincount(totals) * (int(cap) + 1) / len(lengths))[: len(counts)].clip(max=1e100)
    return float(counts.sum())
