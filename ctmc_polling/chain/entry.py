"""The sparse solver, apart from its numerics, so that a refusal or a choice does not wait for them to load."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.approximation.region import LARGEST_CAP, Region, capacities
from ctmc_polling.chain.build.sizing import require_fit, size_of
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.chain.truncation.initial import first_outline
from ctmc_polling.chain.truncation.search import WHOLE_CAPACITY, TruncationSearch, refuse_a_crowd
from ctmc_polling.dynamics.server import compose
from ctmc_polling.errors import TooLargeError
from ctmc_polling.model import scope
from ctmc_polling.model.automata.lowering import AWAY
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.stability import Balance, check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import memory_budget, usable_memory

if TYPE_CHECKING:
    from ctmc_polling.approximation.interfaces import Offer
    from ctmc_polling.chain.approximation import ChainApproximation
    from ctmc_polling.chain.truncation.solved import SolvedChain

# Nominal seconds for each state of the first guess, from measurements.
PER_STATE, PER_STATE_AND_QUEUE = 1e-6, 3e-7
SEARCH_FACTOR = 20  # on a guess that is cut: it understates the tails, and the search solves several chains
ADJOINT_SOLVES = 4  # what all derivatives cost, with the chain's own solve
# Beyond these, a rough count will do, since composing the server's modes would itself be a wait.
MANY_STATES, MANY_LASTING_PHASES = 3e6, 100


def solve_chain(
    model: Model,
    tol: float,
    by_hand: Region | None,
    memory: int | None = None,
    offer: "Offer" = lambda *_: None,
    most_seconds: float = math.inf,
) -> "ChainApproximation":
    """By default it may take the memory that is left. No one chain may take more than `most_seconds`, nominally."""

    def offer_chain(solved: "SolvedChain", error: float) -> None:
        offer(error, lambda: _approximation(solved, math.inf))

    scope.SPARSE_CHAIN.require(model)
    memory = usable_memory() if memory is None else memory
    if by_hand is None:
        refuse_a_crowd(model, check_stability(model), memory)
    tables = tabulate(compose(model))
    with memory_budget(memory):
        if by_hand is None:
            search = TruncationSearch(tables, tol, memory)
            search.most_states = most_seconds / (PER_STATE + PER_STATE_AND_QUEUE * len(model.queues))
            return _approximation(search.run(offer=offer_chain), tol)
        require_fit(tables, by_hand, memory)
        from ctmc_polling.chain.truncation.solved import SolvedChain

        return _approximation(SolvedChain.of(StateSpace(tables, by_hand), tol), math.inf)


def _approximation(solved: "SolvedChain", tol: float) -> "ChainApproximation":
    from ctmc_polling.chain.approximation import ChainApproximation

    return ChainApproximation(solved, tol)


def solve_seconds(model: Model, tol: float) -> float:
    """Nominal."""
    return predicted_seconds(model, check_stability(model), tol, usable_memory())


def sensitivity_seconds(model: Model, tol: float) -> float:
    """Nominal, for a solve and all its derivatives."""
    return ADJOINT_SOLVES * solve_seconds(model, tol)


def predicted_seconds(model: Model, balance: Balance, tol: float, memory: int) -> float:
    """Infinite for a chain that cannot fit."""
    queues = len(model.queues)
    lasting = math.prod(map(_lasting_phases, model.queues))
    size = size_of(_least_points(model, balance, tol) * lasting * len(model.stops), queues)
    is_cut = bool((balance.fed & (capacities(model) > WHOLE_CAPACITY)).any())
    if size.states < MANY_STATES and lasting < MANY_LASTING_PHASES:
        try:
            size = TruncationSearch(tabulate(compose(model)), tol, memory).guessed_size()
        except TooLargeError:
            return math.inf
    seconds = size.states * (PER_STATE + PER_STATE_AND_QUEUE * queues) * (SEARCH_FACTOR if is_cut else 1)
    return seconds if size.fits(4 * memory) else math.inf


def _lasting_phases(queue: Queue) -> float:
    """Those that the chain keeps for a queue wherever the server is: of its arrivals, and of an interrupted service."""
    nodes = queue.program().nodes
    is_interrupted = any(node.activity == "serve" and node.after("timer") == AWAY for node in nodes)
    service = len(queue.service.phases().initial)
    return len(queue.arrival_process.phase_shares()) * (1.0 + service * (is_interrupted and service > 1))


def _least_points(model: Model, balance: Balance, tol: float) -> float:
    """The vectors of lengths in the first guess, counted without the server's modes, which many queues make costly."""
    outline = first_outline(model, balance, math.log(10 / tol), np.zeros(len(model.queues), bool))
    counts = np.eye(1, 200)[0]  # by their weighted total
    for queue, cap, slope in zip(
        model.queues, np.minimum(outline.caps, capacities(model)), outline.slopes, strict=True
    ):
        lengths = np.linspace(0, int(min(cap, LARGEST_CAP)), int(min(cap, 1000)) + 1)
        totals = np.rint(lengths * min(slope / outline.reach, 0.5) * (len(counts) - 1)).astype(int)
        splits = np.log1p(np.divide.outer(lengths, np.arange(1, len(queue.classes)))).sum(axis=1)  # among the classes
        ways = np.bincount(totals, np.exp(splits.clip(max=200)))
        counts = np.convolve(counts, ways * (int(cap) + 1) / len(lengths))[: len(counts)].clip(max=1e100)
    return float(counts.sum())
