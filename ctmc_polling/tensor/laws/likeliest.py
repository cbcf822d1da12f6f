"""The likeliest vectors of lengths, by a beam search along the train."""

import numpy as np

from ctmc_polling.errors import TooLargeError
from ctmc_polling.results.result import Epoch
from ctmc_polling.runtime import checkpoint, require_memory
from ctmc_polling.tensor.laws.views import View, indicators, view_of
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.train.kronecker import LEFT, RIGHT
from ctmc_polling.tensor.train.rounds import Train, onward

BEAMS = 16, 256, 4096  # times the number asked for, up to `WIDEST_BEAM`
WIDEST_BEAM = 40_000

Bonds = dict[tuple[int, int], np.ndarray]  # for each pair of sectors, an array [candidate, left bond, right bond]


def likeliest(iterate: TrainIterate, epoch: Epoch, count: int) -> np.ndarray:
    """The chance of some queues' lengths bounds that of any vector with them, which proves the search complete."""
    view = view_of(iterate, epoch, None if epoch.at != "time" else iterate.train.route.queues[0])
    for factor in BEAMS:
        width = min(factor * max(count, 1), max(WIDEST_BEAM, count))
        lengths, chances, dropped = _search(iterate.train, view, width)
        if len(chances[:count]) == 0 or chances[:count][-1] >= dropped:
            return lengths[:count][chances[:count] > 0]
    raise TooLargeError(
        "too many vectors of lengths are about equally likely to find the likeliest. Use pmf, marginal or total."
    )


def _search(train: Train, view: View, width: int) -> tuple[np.ndarray, np.ndarray, float]:
    """From the view's site to the left end, and then to the right one."""
    start = train.route.positions[view.queue]
    size = train.sites[start].local.cap + 1
    bonds: Bonds = {}
    for sectors, masses, states in view.terms:
        part = np.moveaxis(masses @ indicators(states.lengths, size).T, 2, 0) / view.total
        bonds[sectors] = bonds[sectors] + part if sectors in bonds else part
    lengths = np.zeros((size, len(train.sites)), np.int64)
    lengths[:, view.queue] = np.arange(size)
    at = [start, start]
    chances = sum(x @ _ones(train, RIGHT, start, pair) @ _ones(train, LEFT, start, pair) for pair, x in bonds.items())
    dropped = 0.0
    for axis, count in ((LEFT, start), (RIGHT, len(train.sites) - 1 - start)):
        for _ in range(count):
            checkpoint()
            position = onward(1 - axis, at[axis])
            parents, own, chances, bonds, most = _extended(train, bonds, axis, at, width)
            lengths = lengths[parents]
            lengths[:, train.route.queues[position]] = own
            dropped = max(dropped, most)
            at[axis] = position
    order = np.argsort(-np.asarray(chances), kind="stable")
    return lengths[order], np.asarray(chances)[order], dropped


def _ones(train: Train, axis: int, position: int, sectors: tuple[int, int]) -> np.ndarray:
    return train.joined[axis][position].side.powers[sectors[axis]][:, 0]


def _extended(
    train: Train, bonds: Bonds, axis: int, at: list[int], width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Bonds, float]:
    """The best extensions by the next site on an axis: parents, lengths, chances, bonds, and the best one dropped."""
    position = onward(1 - axis, at[axis])
    site = train.sites[position]
    size = site.local.cap + 1
    tables = [indicators(site.states(is_here).lengths, size).T for is_here in (False, True)]
    steps = []
    chances = np.zeros((len(next(iter(bonds.values()))), size))
    for sectors, x in bonds.items():
        x = x if axis == RIGHT else x.transpose(0, 2, 1)
        summed = _ones(train, 1 - axis, at[1 - axis], sectors) @ x
        for (sector, is_here), core in zip(*train.joined[axis][at[axis]].cores[sectors[axis]], strict=True):
            if core.size:
                onward_sectors = (sectors[LEFT], sector) if axis == RIGHT else (sector, sectors[RIGHT])
                steps.append((onward_sectors, x, core @ tables[is_here]))
                chances += summed @ (_ones(train, axis, position, onward_sectors) @ steps[-1][2])
    order = np.argsort(-chances, axis=None, kind="stable")
    parents, own = np.divmod(order[:width], size)
    require_memory(24 * len(parents) * sum(x.shape[1] * core.shape[1] for _, x, core in steps), "the likeliest lengths")
    extended: Bonds = {}
    for sectors, x, core in steps:
        part = np.empty((len(parents), x.shape[1], core.shape[1]))
        for length in np.unique(own).tolist():
            chosen = x[parents[own == length]]
            part[own == length] = (chosen.reshape(-1, len(core)) @ core[:, :, length]).reshape(*chosen.shape[:2], -1)
        part = part if axis == RIGHT else part.transpose(0, 2, 1)
        extended[sectors] = extended[sectors] + part if sectors in extended else part
    return parents, own, chances[parents, own], extended, float(chances.ravel()[order[width:]].max(initial=0.0))
