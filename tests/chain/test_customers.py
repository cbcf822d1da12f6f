"""Batch service, classes, finite sources and sums in guards, against a chain that lists every customer."""

import collections
import contextlib
import math

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.chain.build.sizing import measure
from ctmc_polling.model import scope
from tests.support.models import exp
from tests.support.naive_customers import Customers, WhileSum

pytestmark = pytest.mark.slow

KINDS = 14  # of disciplines; the first queue has each in turn, once with classes and once with batches


class _Drawing:
    def __init__(self, seed):
        self.random = np.random.default_rng([27, seed])
        self.seed = seed

    def one_of(self, *choices):
        return choices[self.random.integers(len(choices))]

    def number(self):
        return float(self.random.uniform(0.3, 1.2))

    def law(self):
        mean = self.number()
        return self.one_of(*[exp(mean)] * 4, cp.Erlang(2, mean), cp.TwoMoment(mean, 3.0))

    def discipline(self, kind):
        p, time = self.number() / 1.3, self.law()
        return (
            *(cp.Exhaustive(), cp.Gated(), cp.KLimited(2), cp.KLimited(2, gated=True), cp.Bernoulli(p)),
            *(cp.BinomialGated(p), cp.BinomialExhaustive(p), cp.BernoulliType(p), cp.Decrementing()),
            cp.TimeLimited(time, self.one_of(True, False)),
            *(cp.Residing(time), cp.Residing(time, preemptive=False)),
            WhileSum(self.one_of((2, 1), (-2, 3), (1, 1), (3, -2), (-1, -2)), self.one_of(-2, 0, 1, 3)),
            cp.GloballyGated(),
        )[kind]

    def queue(self, position, discipline, feature, has_switchover):
        room = (4 if feature == "batches" else 3) if position == 0 else self.one_of(1, 2)
        fields = {"capacity": room, "setup": self.one_of(None, None, None, exp(0.4))}
        if feature == "classes":
            count = self.one_of(2, 2, 3) if position == 0 else 2
            fields["classes"] = [cp.CustomerClass(f"c{k}", self.number() / 2, self.law()) for k in range(count)]
            fields["capacity"] = room - (count == 3)
        else:
            rate = self.number()
            sources = cp.FiniteSource(self.one_of(room, room + 2), rate / 2)
            process = self.one_of(None, sources, sources, cp.Batch(rate, [1, 3], [0.6, 0.4]))
            fields |= {"service": self.law(), "arrivals": process, "arrival_rate": None if process else rate}
        if feature == "batches":
            fields["service_batch"] = self.one_of(2, 3, math.inf)
        else:
            fields["routing"] = self.one_of(None, None, {1: 0.5})
        if feature == "plain":
            fields["patience"] = self.one_of(None, exp(2.0))
        rule = discipline.automaton(position) if isinstance(discipline, WhileSum) else discipline
        return cp.Queue(discipline=rule, switchover=self.law() if has_switchover else None, **fields)

    def model(self):
        kind, feature = self.seed % KINDS, ("classes", "batches", "plain")[self.seed // KINDS % 3]
        other = kind if kind == KINDS - 1 else self.random.integers(KINDS - 1)
        disciplines = [self.discipline(kind), self.discipline(other)]
        features = feature, self.one_of("classes", "batches", "plain", "plain")
        switchovers = self.one_of((True, True), (True, False), (False, False))
        queues = list(map(self.queue, range(2), disciplines, features, switchovers))
        route = self.one_of(cp.Cyclic(), cp.Cyclic(), cp.Table([0, 1, 1]), cp.Table([0, 0, 1]))
        return cp.Model(queues, route), disciplines


def drawn(seed):
    drawing = _Drawing(seed)
    while True:
        with contextlib.suppress(cp.ModelError):  # as when routing leads to classes
            return drawing.model()


def counts_of(law, queue, rank):
    masses = collections.Counter()
    for state, mass in law.items():
        masses[sum(rank in (None, each.rank) for each in state.lines[queue])] += mass
    return [masses[count] for count in range(6)]


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("seed", [*range(2 * KINDS), 2 * KINDS + 3, 3 * KINDS - 2])
def test_all_figures_equal_those_of_the_listed_customers(seed):
    model, disciplines = drawn(seed)
    assert scope.SPARSE_CHAIN.takes(model)
    solution, naive = cp.solve(model, 1e-10, solver="sparse"), Customers(model, disciplines)
    chain = solution.chain
    assert measure(chain.space.tables, chain.space.region).states == chain.states
    assert len({chain.describe(state) for state in range(chain.states)}) == chain.states

    # A server that parks makes one more round, which the naive chain leaves out.
    epochs = ["service_start", "service_end", *(() if naive.parks else ("visit_start", "visit_end"))]
    for epoch in [("time", None), *((at, 0) for at in epochs)]:
        law, lengths = naive.law(*epoch), solution.queue_lengths(*epoch)
        same(lengths.pgf([0.6, 0.3]), sum(p * 0.6 ** len(s.lines[0]) * 0.3 ** len(s.lines[1]) for s, p in law.items()))
        for name, row in zip(model.row_names, model.rows, strict=True):
            same(lengths.marginal(name).pmf(np.arange(6)), counts_of(law, *row))
        if epoch[0] in ("time", "service_start") and all(queue.service_batch == 1 for queue in model.queues):
            work = solution.workload(*epoch)
            same(work.lst([0.7, 0.2]), sum(p * naive.work_transform(s, [0.7, 0.2]) for s, p in law.items()))
            same(work.total().lst(0.5), work.lst([0.5, 0.5]))
            same(work.total().moment(2), work.cov().sum() + work.mean().sum() ** 2)

    for name, row, line in zip(model.row_names, model.rows, solution.summary().rows, strict=True):
        same(line["mean_length"], counts_of(naive.law(), *row) @ np.arange(6))
        wait, sojourn = solution.waiting_time(name), solution.sojourn_time(name)
        if row.queue == 0 or row.rank is None:
            same([wait.lst(0.8), sojourn.lst(0.8)], naive.time_transforms(*row, 0.8))
        # Little's law against the customer who is followed.
        same([line["mean_wait"], sojourn.mean()], [-time.lst(1e-20j).imag * 1e20 for time in (wait, sojourn)])
        if not any(model.routing):
            offered, queue = naive.offered(row.queue), model.queues[row.queue]
            joining = solution.queue_lengths().mean()[row.queue] / solution.sojourn_time(row.queue).mean()
            same(line["loss_probability"], 1 - joining / offered)
            if row.rank is None:
                same(line["load"], offered * queue.service.moment(1) / queue.service_batch)
