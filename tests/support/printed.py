"""Formulas of the papers, each as printed and as corrected, for two queues with exponential times.

They are written from the papers with plain NumPy, and read only the model's numbers.
"""

import functools
import math

import numpy as np

import ctmc_polling as cp
from tests.support.models import PAIR_INPUTS, levy, pair, residing_pair

GENERATIONS = 90  # of an infinite product


class Pair:
    def __init__(self, model):
        self.model = model
        if isinstance(model, cp.LevyModel):
            self.rates = np.array([each.process.rate for each in model.inputs])
            self.services = [each.process.jump.moment(1) for each in model.inputs]
        else:
            self.rates = np.array([each.arrival_rate for each in model.queues])
            self.services = [each.service.moment(1) for each in model.queues]
        self.walks = [each.switchover.moment(1) if each.switchover else 0.0 for each in model.queues]
        self.load = self.rates @ self.services
        self.cycle = sum(self.walks) / (1 - self.load)

    def exponent(self, z):
        return self.rates[0] * (1 - z[0]) + self.rates[1] * (1 - z[1])

    def service(self, i, s):
        return 1 / (1 + self.services[i] * s)

    def switchover(self, i, s):
        return 1 / (1 + self.walks[i] * s)

    def brought(self, u):
        return self.exponent((self.service(0, u[0]), self.service(1, u[1])))

    def gated(self, i, z):
        return self.service(i, self.exponent(z))

    def exhaustive(self, i, z):
        total = 1 + self.services[i] * (self.rates[i] + self.rates[1 - i] * (1 - z[1 - i]))
        return 2 / (total + np.sqrt(total**2 - 4 * self.rates[i] * self.services[i]))

    def before_visit(self, i, z, replacement=None):
        replaced = (replacement or self.gated)(i, z)
        return (replaced, z[1]) if i == 0 else (z[0], replaced)

    def polling_pgf(self, z, replacement=None):
        """Resing (10), with (17) and (18)."""
        product = 1
        for _ in range(GENERATIONS):
            for i in (1, 0):
                product, z = product * self.switchover(i, self.exponent(z)), self.before_visit(i, z, replacement)
        return product

    def bernoulli_type_at_zero(self, printed, z):
        """Resing, section 5, calls p = 0 exhaustive."""
        return self.polling_pgf(z, self.exhaustive if printed else self.gated)

    def at_visits(self, z, first_start):
        """The PGFs at the start and the end of each gated visit."""

        def second_start(z):
            return first_start(self.before_visit(0, z)) * self.switchover(0, self.exponent(z))

        ends = [first_start(self.before_visit(0, z)), second_start(self.before_visit(1, z))]
        return [first_start(z), second_start(z)], ends

    def theorem_1(self, z, starts, ends, cycle, divides=True):
        total = 0
        for i in (0, 1):
            served = self.gated(i, z)
            total += (starts[i] - ends[i]) * z[i] * (1 - served) / (z[i] - served if divides else 1)
            total += ends[i] - starts[1 - i]
        return total / (cycle * self.exponent(z))

    def lengths_by_equation_12(self, printed, z):
        """Boxma, Kella and Kosiński (11), with the last form of (12)."""
        return self.theorem_1(z, *self.at_visits(z, self.polling_pgf), self.cycle, not printed)

    def missing(self, z):
        total = 0
        for _ in range(GENERATIONS):
            z = self.before_visit(0, self.before_visit(1, z))
            total += self.exponent(z) / self.rates.sum()
        return total

    def start_without_switchovers(self, printed, z):
        """Resing's (13) as it stands, or with one more epoch for each idle period."""
        resing = 1 - self.empty * self.missing(z)
        return resing if printed else (resing + self.empty * (self.rates @ z) / self.rates.sum()) / (1 + self.empty)

    @functools.cached_property
    def empty(self):
        return 1 / (1 + self.missing((0, 0)))

    def lengths_without_switchovers(self, printed, z):
        """Their (9), fed with that."""
        start = functools.partial(self.start_without_switchovers, printed)
        return self.theorem_1(z, *self.at_visits(z, start), start((0, 0)) / (self.rates.sum() * (1 - self.load)))

    def total_work(self, printed, s):
        """Their (14), whose mean switchover time is 0 in a model without any. All its switching work is then 0."""
        z = self.service(0, s), self.service(1, s)
        alone = (1 - self.load) * s / (s - self.exponent(z))
        if not (printed or sum(self.walks)):
            return alone
        starts, ends = self.at_visits(z, self.polling_pgf)
        return alone * (sum(ends) - sum(starts)) / (sum(self.walks) * self.exponent(z))

    def lengths_under_timers(self, printed, z):
        """Their (9), stated for any discipline, and their (10). Both take the laws at epochs from the chain."""
        solution = _solved(self.model)
        if printed:
            starts, ends = (
                [solution.queue_lengths(at, i).pgf(z) for i in (0, 1)] for at in ("visit_start", "visit_end")
            )
            return self.theorem_1(z, starts, ends, sum(1 / each.discipline.time.rate for each in self.model.queues))
        parts = [self.rates[i] * (1 - z[i]) * solution.queue_lengths("service_end", i).pgf(z) for i in (0, 1)]
        return sum(parts) / self.exponent(z)

    def global_cycle(self, printed, s):
        """Boxma, Bruin and Fralix, section 5."""
        product = 1
        for index in range(GENERATIONS):
            product *= self.switchover(0, s) * self.switchover(1, s) if index >= printed else 1
            s = self.brought((s, s))
        return product

    def global_sojourn(self, printed, s):
        """Their section 5.1.1, for the second queue."""
        first, second = self.rates * [1 - self.service(0, s), 1 - self.service(1, s)]
        gap = self.global_cycle(False, first + second) - self.global_cycle(False, first + s)
        return gap / (self.cycle * (s - second)) * self.switchover(0, s) * (1 if printed else self.service(1, s))

    def global_workload(self, printed, u):
        """Theorem 3 of Boxma, Ivanovs, Kosiński and Mandjes, with Corollary 1 kept under a global gate."""

        def start(v):
            return self.global_cycle(False, self.brought(v))

        phi = self.brought(u)
        first_end = start((phi, u[1]))
        second = self.brought((u[0], phi)) if printed else phi
        second_end = start((second, phi)) * self.switchover(0, second)
        starts, ends = [start(u), first_end * self.switchover(0, phi)], [first_end, second_end]
        parts = ((starts[i] - ends[i]) / (phi - u[i]) + (ends[i] - starts[1 - i]) / phi for i in (0, 1))
        return sum(parts) / self.cycle

    def composed_polling_workload(self, printed, u):
        """Their Theorem 2 for gated and then p-exhaustive service at the first queue, and gated at the second."""

        def partly(u):
            other = self.rates[1] * (1 - self.service(1, u[1]))
            return 0.6 * u[0] + 0.4 * self.busy_root(other)

        outer, inner = (partly, self.brought) if printed else (self.brought, partly)
        product = 1
        for _ in range(GENERATIONS):
            product, u = product * self.switchover(1, self.brought(u)), (u[0], self.brought(u))
            product, u = product * self.switchover(0, self.brought(u)), (outer((inner(u), u[1])), u[1])
        return product

    def busy_root(self, s):
        """The root of x = s + λ₁(1 − β₁(x)) in the right half-plane."""
        rate, mean = self.rates[0], self.services[0]
        total = 1 + mean * (rate + s)
        return s + rate * (1 - 2 / (total + np.sqrt(total**2 - 4 * rate * mean)))

    def extra_work(self, printed, s):
        """Saxena et al. (4.2), with the sign of (4.5)."""
        own, (leaving, coming) = self.rates[0] * (1 - self.service(0, s)), self.residing_rates
        both, load = leaving + coming, self.rates[0] * self.services[0]
        denominator = -((both - s) * own + own**2 - coming * s) / (both * s)  # A₀ + sA₁ − ...
        return (coming / both - load) / (1 - load) * (1 + (-1 if printed else 1) * leaving / both / denominator)

    @property
    def residing_rates(self):
        return [each.discipline.time.rate for each in self.model.queues]

    def mittag_leffler(self, printed, s):
        """Their (5.14), for a Lomax service time with a shape below 2."""
        mean, power = self.services[0], self.model.queues[0].service.shape - 1
        factor = mean**power if printed else math.gamma(1 - power) / (power * mean)
        return 1 / (1 + factor * s**power)

    def first_visit_end(self, printed, s):
        """Their (6.1), from the transform at the other visit's end. Its printed left side swaps the arguments."""
        second_end, leaving = _solved(self.model).workload("visit_end", 1).lst, self.residing_rates[0]
        if printed:
            return second_end(s[::-1])
        root = self.busy_root(leaving + self.rates[1] * (1 - self.service(1, s[1])))
        return leaving * (second_end(s) - s[0] / root * second_end([root, s[1]])) / (leaving - s[0] + self.brought(s))


@functools.lru_cache(maxsize=4)
def _solved(model):
    return cp.solve(model, tol=1e-10)


COMPOSED = levy(PAIR_INPUTS, [cp.Composition("gated", cp.PExhaustive(0.6)), "gated"])
# Each formula with a model, and the law that it is the transform of.
ERRATA = {
    Pair.bernoulli_type_at_zero: (pair(cp.BernoulliType(0)), lambda result: result.queue_lengths("visit_start", 0)),
    Pair.lengths_by_equation_12: (pair("gated"), lambda result: result.queue_lengths()),
    Pair.lengths_without_switchovers: (pair("gated", None, (None, None)), lambda result: result.queue_lengths()),
    Pair.total_work: (pair("gated", None, (None, None)), lambda result: result.workload().total()),
    Pair.lengths_under_timers: (residing_pair(), lambda result: result.queue_lengths()),
    Pair.global_cycle: (pair("globally-gated"), lambda result: result.cycle_time(0)),
    Pair.global_sojourn: (pair("globally-gated"), lambda result: result.sojourn_time(1)),
    Pair.global_workload: (pair("globally-gated"), lambda result: result.workload()),
    Pair.composed_polling_workload: (COMPOSED, lambda result: result.workload("visit_start", 0)),
    Pair.extra_work: (residing_pair(), lambda result: result.decomposition(0).extra),
    Pair.mittag_leffler: (residing_pair(cp.Lomax(1.5, 0.4)), lambda result: result.heavy_traffic(0).limit),
    Pair.first_visit_end: (residing_pair(), lambda result: result.workload("visit_end", 0)),
}
