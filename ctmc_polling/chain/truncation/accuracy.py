"""How much the arrivals that a truncation loses would have changed the answer."""

import functools
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.guesses import rough_means
from ctmc_polling.approximation.region import Region, capacities
from ctmc_polling.chain import controls
from ctmc_polling.chain.build.generator import generator_of
from ctmc_polling.chain.build.state_space import StateSpace, row_shares
from ctmc_polling.chain.truncation import counting
from ctmc_polling.chain.truncation.losses import Losses, losses_of
from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.methods import NEGLIGIBLE
from ctmc_polling.markov.stationary_solver import StationarySolver
from ctmc_polling.model.features import abandonment_rates
from ctmc_polling.model.regimes import has_one_regime


class TruncationEstimate(NamedTuple):
    size: float  # covers the total variation, and the relative error of each mean
    mass: float  # the total variation alone
    certified: bool
    contributions: np.ndarray  # the share of each queue's cap, and last that of the total


def solver_of(chain: StateSpace, prefers_elimination: bool = False) -> StationarySolver:
    weights = functools.partial(importance, chain)
    has_one_well = has_one_regime(chain.model)

    def empty_states() -> np.ndarray:
        """The state space also has states that the server can never get to, and some of those it could not leave."""
        return chain.lengths.max(axis=1) == 0

    return StationarySolver(
        functools.partial(generator_of, chain), grid_of(chain), weights, prefers_elimination, has_one_well, empty_states
    )


def is_trapped(chain: StateSpace, recurrent: np.ndarray | slice) -> bool:
    """Whether the cap on the total keeps some queue's length fixed for ever, as where the server waits for it."""
    if isinstance(recurrent, slice) or not chain.region.weights.any():
        return False
    is_fixed = np.ptp(chain.lengths[recurrent], axis=0) == 0
    return any(
        is_fixed[loss.queue] and np.isin(loss.states[~loss.at_cap], recurrent).any() for loss in find_losses(chain)
    )


def grid_of(chain: StateSpace) -> Grid:
    # The first guess errs towards a heavy tail, so that no state starts out with next to nothing.
    slopes = controls.START_SLOPE * np.log1p(1 / rough_means(chain.model))
    decays = np.zeros(chain.registers.shape[1])
    decays[: len(slopes)] = np.minimum(slopes, controls.START_DEPTH / np.maximum(chain.region.caps, 1))
    extents = np.max([layout.extents for layout in set(chain.layouts)], axis=0)
    coordinates = chain.registers
    if any(site.marks.classes > 1 for site in chain.composition.sites):
        coordinates, queues = _by_segments(chain)
        decays = decays[queues]
        extents = coordinates.max(axis=0).astype(np.int64) + 1
    return Grid(chain.modes, coordinates, chain.tables.stages, extents, decays)


def _by_segments(chain: StateSpace) -> tuple[np.ndarray, np.ndarray]:
    """The registers, with each mark counted from the one before it, so that an arrival moves along one axis only.

    Also, for each register, its queue if it is a mark, and else itself.
    """
    composition = chain.composition
    coordinates = chain.registers.copy()
    queues = np.arange(coordinates.shape[1])
    for mode, block in zip(chain.tables.modes, chain.blocks(), strict=True):
        for queue, (site, registers) in enumerate(zip(composition.sites, composition.registers, strict=True)):
            ends = [registers[end] for end in site.marks.ends(composition.node_index(mode, queue))]
            queues[ends] = queue
            coordinates[block, [*ends, queue]] = np.diff(chain.registers[block, [*ends, queue]], prepend=0)
    return coordinates, queues


def measures(chain: StateSpace) -> np.ndarray:
    """Per state, the counts whose means must be accurate: the length of each row, then how many wait there."""
    rows = len(chain.model.rows)
    table = np.empty((chain.states, 2 * rows), np.min_scalar_type(-int(chain.region.caps.max()) - 1))
    table[:, :rows] = chain.row_lengths
    table[:, rows:] = chain.units[:, :rows]
    table[:, rows:] -= chain.tables.serving[chain.modes]
    return table


def mean_counts(chain: StateSpace, pi: np.ndarray) -> np.ndarray:
    """The means of the `measures`, without their table."""
    waiting = counting.mean_waiting(chain.modes, chain.units, chain.tables.serving, pi)
    return np.append(waiting + mean_in_service(chain, pi), waiting)


def mean_in_service(chain: StateSpace, pi: np.ndarray) -> np.ndarray:
    """Of each row."""
    means = chain.per_mode(pi) @ chain.tables.serving
    for row, along in chain.along.items():
        means[row] += pi @ along
    return means


def mean_figures(chain: StateSpace, pi: np.ndarray) -> np.ndarray:
    """The mean lengths, waits and sojourns of each row. The times are NaN where nobody joins."""
    model = chain.model
    lengths, waiting = np.split(mean_counts(chain, pi), 2)
    joining = (chain.served(pi) + waiting[: len(model.queues)] * abandonment_rates(model)) @ row_shares(model)
    joining[joining <= 0] = np.nan
    return np.array([lengths, waiting / joining, lengths / joining])


def importance(chain: StateSpace, pi: np.ndarray) -> np.ndarray:
    """1 + the sum over the measures f of f / E f"""
    means = mean_counts(chain, pi)
    return _weighted(chain, np.divide(1, means, out=np.zeros(len(means)), where=means > 1e-150))


def _weighted(chain: StateSpace, factors: np.ndarray, base: float = 1.0) -> np.ndarray:
    """Per state, `base` + the sum of the `measures` times their factors."""
    of_lengths, of_waiting = np.split(factors, 2)
    serving = chain.tables.serving
    sums = counting.weighed_waiting(
        chain.modes, chain.units, serving, of_lengths + of_waiting, base + serving @ of_lengths
    )
    for row, along in chain.along.items():
        sums += of_lengths[row] * along
    return sums


def find_losses(chain: StateSpace) -> list[Losses]:
    region = chain.region
    if not ((region.caps < capacities(chain.model)) | (region.weights > 0)).any():
        return []
    factors = np.zeros(2 * len(chain.model.rows))
    factors[: len(region.weights)] = -region.weights
    return losses_of(chain, _weighted(chain, factors, region.total))


def truncated_queues(chain: StateSpace) -> np.ndarray:
    return np.isin(np.arange(chain.composition.size), [loss.queue for loss in find_losses(chain)])


def truncation_error(chain: StateSpace, solver: StationarySolver) -> TruncationEstimate:
    losses = find_losses(chain)
    if not losses:
        return TruncationEstimate(0.0, 0.0, True, np.zeros(chain.composition.size + 1))
    return _proven_bound(chain, solver, losses) or _first_order_estimate(chain, solver, losses)


def with_proven_solve(cut_error: TruncationEstimate, chain: StateSpace, solver: StationarySolver) -> TruncationEstimate:
    """A proven truncation error stays certified only if the error of the linear solve can be proven too."""
    # The truncation bound is a mean over the edge, of a cost of at most about the squared cap.
    leverage = 1.0 + bool(cut_error.size) * float(chain.region.caps.max()) ** 2
    return cut_error._replace(certified=chain.states <= controls.MOST_PROVEN_STATES and solver.is_proven(leverage))


def contributions_of(chain: StateSpace, losses: list[Losses], harms: list[np.ndarray]) -> np.ndarray:
    shares = np.zeros(chain.composition.size + 1)
    for loss, harm in zip(losses, harms, strict=True):
        shares[loss.queue] += harm[loss.at_cap].sum()
        shares[-1] += harm[~loss.at_cap].sum()
    return shares / (shares.sum() or 1.0)


def _lost_shares(chain: StateSpace, pi: np.ndarray, losses: list[Losses]) -> list[float]:
    offered = chain.offered(pi)
    return [float(pi[loss.states] @ loss.rates / (offered[loss.queue] or 1.0)) for loss in losses]


def _is_unseen(chain: StateSpace, means: np.ndarray, losses: list[Losses], lost_shares: list[float]) -> bool:
    """Whether the caps leave no room for a batch, or for anyone to wait at a queue where somebody would."""
    size = len(chain.model.rows)
    limits = capacities(chain.model)
    caps, weights, total = chain.region
    largest = np.minimum(chain.model.largest_batches, limits)
    if ((largest > 1) & ((caps < largest) | (weights * largest > total))).any():
        return True
    return any(
        share > 0 and means[size + loss.queue] == 0 and (limits[loss.queue] > 1 or means[loss.queue] == 0)
        for loss, share in zip(losses, lost_shares, strict=True)
    )


def _proven_bound(chain: StateSpace, solver: StationarySolver, losses: list[Losses]) -> TruncationEstimate | None:
    """The bound for bystanders with exponential service; None if other queues are cut too.

    Driven by the same events, the truncated queue is never longer than the full one, so the total
    variation is at most Σ (E Nᵢ − E Nᵢ truncated). Each difference is the rate of losses times how long
    one more customer would have made the queue longer, which is until it next empties. Let the drift
    of Nᵢ + a(server) be at most −γ while Nᵢ > 0. From length n that takes at most (n + 1 + a − min a) / γ.
    Finite sources count with their highest rate.
    """
    cut = [loss.queue for loss in losses]
    services = chain.composition.services
    if not all(chain.composition.is_bystander(queue) and len(services[queue].initial) == 1 for queue in cut):
        return None
    # With room for one customer, a bystander still shows all its modes, and the server moves as before.
    caps = chain.region.caps.copy()
    caps[cut] = 1
    server = StateSpace(chain.tables, Region.box(caps))
    moves = solver_of(server)
    moves.refine(controls.SERVER_TOL)
    pi = solver.pi
    tables = chain.tables
    size = len(chain.model.rows)
    means = mean_counts(chain, pi)
    lost_shares = _lost_shares(chain, pi, losses)
    recurrent = np.zeros(server.states, bool)
    recurrent[moves.recurrent] = True
    harms = []
    bounds = []
    relative = []
    for loss, lost_share in zip(losses, lost_shares, strict=True):
        queue = loss.queue
        serving = tables.doing("serve", "wait")[:, queue] * services[queue].exits[0]
        growth = (tables.arrival_rates[:, queue] - serving)[server.modes]
        head_start = moves.right_poisson(growth, 10 * controls.SERVER_TOL, uniformly=True)
        drain = -float((growth + generator_of(server) @ head_start)[recurrent].max())
        registers = chain.registers[loss.states]
        lengths = registers[:, queue].copy()
        registers[:, cut] = registers[:, cut].clip(max=1)
        places = server.number(chain.modes[loss.states], registers)
        if drain <= 0 or not recurrent[places[pi[loss.states] > 0]].all():
            return None
        costs = loss.rates * (lengths + 1 + head_start[places] - head_start[recurrent].min()) / drain
        harms.append(pi[loss.states] * costs)
        bounds.append(
            harms[-1].sum() + solver.report.error * np.sqrt(np.maximum(pi[loss.states], NEGLIGIBLE) @ costs**2)
        )
        relative.append(bounds[-1] / (means[size + queue] or 1.0) + lost_share)
    bound = 1.0 if _is_unseen(chain, means, losses, lost_shares) else min(max(sum(bounds), *relative), 1.0)
    weighted = [harm / min(means[size + loss.queue] or 1.0, 1.0) for harm, loss in zip(harms, losses, strict=True)]
    return TruncationEstimate(
        bound, bound if bound == 1 else sum(bounds), True, contributions_of(chain, losses, weighted)
    )


def _first_order_estimate(chain: StateSpace, solver: StationarySolver, losses: list[Losses]) -> TruncationEstimate:
    """Each loss costs what one more customer would have added to the future.

    The future excess h(s) from a state s grows at most with the square of the queue lengths, so one
    more customer adds at most 2 h(s) times its share of what is there. One linear solve gives the sum of
    these over all losses. It sees every slow time scale of the chain, which mass on the edge does not.
    """
    pi = solver.pi
    region = chain.region
    queues = chain.model.queues
    size = len(chain.model.rows)
    shares = row_shares(chain.model)
    service, work = np.transpose([(queue.service.moment(1), queue.least_work) for queue in queues])
    harm_rates = np.zeros(chain.states)
    harms = []
    in_batches = 0.0
    for loss in losses:
        lengths = chain.lengths[loss.states]
        count = np.maximum(lengths[:, loss.queue], 1.0)
        weight = region.weights[loss.queue]
        own = (count + 0.5) / count**2  # (n + 1)² = n² (1 + 2 own)
        of_all = np.maximum(work[loss.queue] / (lengths @ work + service[loss.queue]), weight / (region.total + 1.0))
        rates = 2 * loss.rates * np.where(loss.at_cap, own, np.minimum(own, of_all))
        rates *= (count + loss.places - 0.5) / (count + 0.5)  # one of a batch would have stood that much further out
        harm_rates[loss.states] += rates
        harms.append(rates * pi[loss.states])
        in_batches += harms[-1] @ (np.minimum(queues[loss.queue].service_batch, count) - 1)
    source = harm_rates * pi
    means = mean_counts(chain, pi)
    lost_shares = _lost_shares(chain, pi, losses)
    inverses = np.divide(1, means, out=np.zeros(len(means)), where=means > 0)
    # A loss weighs more where a queue is far above its mean.
    weights = _weighted(chain, inverses)
    contributions = contributions_of(
        chain, losses, [harm * weights[loss.states] for harm, loss in zip(harms, losses, strict=True)]
    )
    if _is_unseen(chain, means, losses, lost_shares):
        return TruncationEstimate(1.0, 1.0, False, contributions)
    if source.sum() == 0:
        return TruncationEstimate(0.0, 0.0, False, contributions)
    try:
        excess = solver.left_poisson(source / source.sum(), controls.EXCESS_TOL)
    except ConvergenceError:
        return TruncationEstimate(1.0, 1.0, False, contributions)
    # Losses come in bursts, and the rest of a burst is missing from the future that the chain sees.
    burst = 1 + max(float(np.einsum("s,s", excess, harm_rates)), 0.0)
    size_of_change = source.sum() * burst
    excess = np.abs(excess, out=excess)
    relative = mean_counts(chain, excess) * size_of_change * inverses
    way_back = float(excess.sum()) / 2
    for loss, lost_share in zip(losses, lost_shares, strict=True):
        # The lost customers themselves would have waited as others do, and for the work that they found.
        waits = np.minimum(chain.lengths[loss.states] @ service, way_back) + (loss.places - 1) * service[loss.queue]
        if chain.model.routing[loss.queue]:  # and they would have come to other queues
            relative += lost_share
        waited = (pi[loss.states] * loss.rates) @ waits * shares[loss.queue]
        relative[size:] += lost_share * (shares[loss.queue] > 0) + waited * inverses[size:]
    # Batches shorten the way back, and yet one more customer changes the state all along it.
    mass = controls.SAFETY * way_back * (size_of_change + in_batches * burst)
    first_order = max(mass, controls.SAFETY * float(relative.max()))
    # Where first order is not small, the higher orders are not either.
    higher_orders = 1 / max(1 - 2 * first_order, first_order)
    return TruncationEstimate(first_order * higher_orders, mass * higher_orders, False, contributions)
