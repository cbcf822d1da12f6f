"""Which of a service, a timer, a gap and the next arrival comes first, and when."""

import enum
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.times import densities
from ctmc_polling.embedded.times.clocks import FRESH, Clock
from ctmc_polling.embedded.times.grids import TIE, Quadrature, TimeGrid, distinct, panels

MOST_CUTS = 2000
GAP_OVER, GAP_FRESH = 0, 1 + FRESH  # a gap's state is 1 plus that of its clock, while that runs


class Winner(enum.IntEnum):
    SERVICE = 0
    TIMER = 1  # or a set-up or a switchover, which runs alone
    BOTH = 2
    ARRIVAL = 3  # in slotted time: the next boundary, at which somebody may come
    GAP = 4


class Outcomes(NamedTuple):
    """Each has its winner, the states of the service, the timer and the gap afterwards, and its time on a grid.

    In continuous time that row is a density where an arrival wins, and has still to be multiplied by their rate.
    """

    winners: np.ndarray
    states: np.ndarray
    measures: np.ndarray


class Gap(NamedTuple):
    """The time since the latest arrival only runs down beside the others, unless the server `waits` for its end."""

    clock: Clock
    state: int
    waits: bool

    @property
    def rule(self) -> Quadrature:
        if self.state == GAP_OVER:
            return Quadrature(np.zeros(1), np.ones(1))
        return self.clock.rule(self.state - 1, np.zeros(0))

    def after(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, chances = self.clock.after(self.state - 1, self.rule, times, None)
        return np.append(GAP_OVER, 1 + states), np.column_stack([times >= (1 - TIE) * self.rule.times, chances])


Running = tuple[Clock, int] | None  # a clock and its state


def race(
    service: Running, timer: Running, is_open: bool, grid: TimeGrid, negligible: float, gap: Gap | None = None
) -> Outcomes:
    """An arrival takes part if the race `is_open`."""
    running = {Winner(k): each for k, each in enumerate((service, timer)) if each}
    rules = _rules(running, is_open, grid, negligible, gap)
    horizon = np.inf  # at which the race ends in any case
    if gap and gap.waits and (gap.state == GAP_OVER or not grid.slot):
        rules[Winner.GAP] = gap.rule
        horizon = gap.rule.times[0]
    elif is_open and grid.slot:
        rules[Winner.ARRIVAL] = Quadrature(np.array([horizon := grid.slot]), np.ones(1))
    ends = dict(rules)
    if len(running) == 2 and all(clock.roughness(state) < 2 for clock, state in running.values()):
        (times, weights), other = rules[Winner.SERVICE], rules[Winner.TIMER]
        is_tie = np.abs(times[:, None] - other.times) <= TIE * np.maximum(times[:, None], other.times)
        ends[Winner.BOTH] = Quadrature(times, weights * (is_tie @ other.weights))
    winners, states, measures = [], [], []
    for winner, (times, weights) in ends.items():
        is_in_time = times <= horizon * (1 + TIE)
        triples, times, weights = np.full((1, 3), FRESH), times[is_in_time], weights[is_in_time, None]
        if not weights.any():
            continue
        offset = running[winner][0].offset(running[winner][1]) if winner in running else None
        losers = {
            int(loser): clock.after(state, rules[loser], times, offset)
            for loser, (clock, state) in running.items()
            if winner not in (loser, Winner.BOTH)
        }
        if gap and (winner != Winner.ARRIVAL or grid.slot):  # an arrival starts it afresh
            losers[2] = gap.after(times)
        for column, (own, chances) in losers.items():
            triples = np.repeat(triples[:, None], len(own), axis=1)
            triples[..., column] = own
            triples = triples.reshape(-1, 3)
            weights = (weights[:, :, None] * chances[:, None, :]).reshape(len(times), len(triples))
        is_kept = np.abs(weights).sum(axis=0) > negligible**2 * (times.max() if winner == Winner.ARRIVAL else 1)
        winners += [winner] * is_kept.sum()
        states.append(triples[is_kept])
        measures.append(grid.measures(times, weights[:, is_kept]))
    return Outcomes(np.array(winners, int), np.concatenate(states), np.concatenate(measures))


def _rules(
    running: dict[Winner, tuple[Clock, int]], is_open: bool, grid: TimeGrid, negligible: float, gap: Gap | None
) -> dict[Winner, Quadrature]:
    smooth = [densities.own_edges(clock.law, negligible) for clock, state in running.values() if clock.roughness(state)]
    if grid.slot or not (smooth or is_open):
        return {winner: clock.rule(state, grid.edges) for winner, (clock, state) in running.items()}
    cuts = np.concatenate([grid.edges, *smooth, gap.rule.times - gap.clock.grid.edges if gap else []])
    jumps = np.zeros(0)  # the atoms of the rules so far
    rules = {}
    for winner, (clock, state) in sorted(running.items(), key=lambda item: item[1][0].roughness(item[1][1])):
        rules[winner] = rule = clock.rule(state, np.append(cuts, _shifted(jumps, clock.grid.edges)))
        if clock.roughness(state) < 2:
            jumps = np.append(jumps, rule.times)
            cuts = np.append(cuts, _shifted(rule.times, -clock.grid.edges))
    if is_open:
        longest = min((rule.times.max() for rule in rules.values()), default=grid.edges[-1])
        edges = distinct(cuts.clip(0, longest))
        rules[Winner.ARRIVAL] = Quadrature(*map(np.ravel, panels(edges, densities.NODES)))
    return rules


def _shifted(atoms: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Where the loser passes from one cell to the next. Many such cuts matter little, since each has little mass."""
    return np.add.outer(atoms, edges).ravel() if len(atoms) * len(edges) <= MOST_CUTS else atoms
