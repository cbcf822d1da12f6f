"""Which built-in discipline a user's automaton is, if any."""

import contextlib
import functools
from collections.abc import Iterator

from ctmc_polling.errors import ModelError
from ctmc_polling.model.automata.definition import Automaton, Discipline, program_of
from ctmc_polling.model.disciplines.counting import (
    MOST_SERVICES,
    Bernoulli,
    BernoulliType,
    BinomialExhaustive,
    BinomialGated,
    Decrementing,
    Exhaustive,
    Gated,
    GloballyGated,
    KLimited,
)
from ctmc_polling.model.disciplines.timed import Residing, TimeLimited


@functools.lru_cache(maxsize=256)
def named(discipline: Discipline) -> Discipline:
    """The built-in discipline that has this automaton, whatever its modes and counters are called; else the same."""

    def graph(of: Discipline) -> tuple[object, ...]:
        program = program_of(of)
        return of.automaton().gate, program.budget, [(node.activity, node.edges) for node in program.nodes]

    if type(discipline) is not Automaton:
        return discipline.plain()
    for known in _look_alikes(discipline):
        with contextlib.suppress(ModelError):  # with p = 0 some have no automaton
            if graph(known) == graph(discipline):
                return known
    return discipline


def _look_alikes(automaton: Automaton) -> Iterator[Discipline]:
    """The built-in disciplines whose parameters stand somewhere in this automaton."""
    edges = program_of(automaton).edges
    yield from (Exhaustive(), Gated(), GloballyGated(), Decrementing())
    for p in {edge.update.keep if edge.update else edge.chance for edge in edges}:
        yield from (BinomialGated(p), BinomialExhaustive(1 - p), BernoulliType(p), Bernoulli(p))
    for most in {
        edge.test.most for edge in edges if edge.test and not edge.test.terms and 0 <= edge.test.most < MOST_SERVICES
    }:
        yield from (KLimited(most + 1), KLimited(most + 1, gated=True))
    for timer in {edge.timer for edge in edges if edge.timer}:
        yield from (kind(timer, preemptive) for kind in (TimeLimited, Residing) for preemptive in (True, False))
