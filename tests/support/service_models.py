"""Random models that mix slots, budgets, actuated visits, batch service, classes, finite sources and sums in guards."""

import contextlib

import numpy as np

import ctmc_polling as cp
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.varying.parameters import with_faster_arrivals
from tests.support.mixed_models import Drawing

FAMILIES = "slots", "phases", "budgets", "branching slots", "any slots", "any", "branching classes"
CROWDING = cp.Automaton(
    {
        "look": cp.Decide([cp.Move("serve", when="3 * length > length[0] + length[1]"), cp.Move("one")]),
        "one": cp.Decide([cp.Move("last", when="length > 0"), cp.Move("leave")]),
        "serve": cp.Serve("look"),
        "last": cp.Serve("leave"),
    }
)


class _ServiceDrawing(Drawing):
    def __init__(self, seed):
        super().__init__(seed + 10**6)
        self.family = FAMILIES[seed % len(FAMILIES)]
        self.slot = self.one_of(1, 1, 0.1, 2.5) if "slots" in self.family else None
        self.unit = self.slot or self.one_of(1, 0.3)

    def whole(self, low, high):
        return self.unit * int(self.random.integers(low, high + 1))

    def law(self, low, high, is_bounded=False):
        """From about `low` to about `high` units."""
        atoms = [cp.Deterministic(self.whole(max(low, 1), high))] * 2
        atoms.append(
            cp.Discrete([self.whole(low, high), self.whole(high, 2 * high)], self.one_of([0.7, 0.3], [0.98, 0.02]))
        )
        mean = self.unit * self.between(max(low, 0.3), high)
        if self.slot:
            return self.one_of(*atoms, *[cp.Geometric(max(mean, self.slot))] * (not is_bounded))
        phased = [cp.Exponential(mean=mean)] * 3 + [cp.Erlang(2, mean)]
        if self.family == "phases":
            return self.one_of(*phased)
        return self.one_of(*atoms, cp.Uniform(mean / 2, 2 * mean), *phased[2:] * (not is_bounded))

    def rule(self):
        """A discipline, and a service time that it takes."""
        p, service, bounded = self.between(0.4, 0.95), self.law(1, 2), self.law(1, 2, True)
        choices = [cp.Gated(), cp.Exhaustive()]
        if self.family != "branching classes":
            choices += [self.one_of(cp.BinomialGated(p), cp.BinomialExhaustive(p), cp.BernoulliType(p))]
        if "branching" in self.family:
            return self.one_of(*choices), service
        timer, preemptive = self.law(2, 5), self.one_of(True, False)
        choices += [cp.KLimited(self.one_of(1, 2, 3), gated) for gated in (False, True)]
        choices += [self.one_of(cp.Bernoulli(p), cp.Decrementing())]
        choices += [self.one_of(cp.TimeLimited, cp.Residing)(timer, preemptive)]
        if self.family == "phases":
            return self.one_of(*choices, *[CROWDING] * (self.size > 1)), service
        least = self.whole(0, 4)
        most, gap = self.one_of(least + self.whole(1, 5), least + self.whole(1, 5), np.inf), self.whole(0, 3)
        pairs = [
            (cp.WorkLimited(self.whole(4, 8), self.one_of(True, False)), bounded),
            (cp.DeficitRoundRobin(self.whole(1, 5)), self.one_of(service, bounded, bounded)),
            (cp.Actuated(least, most, gap), service),
        ]
        return self.one_of(*pairs, *[(self.one_of(*choices), service)] * 3 * (self.family != "budgets"))

    def customers(self, service):
        rate = self.between(0.1, 1) / self.unit
        kinds = [{"arrival_rate": rate}, {"arrivals": cp.Batch(rate / 2, [1, 3], [0.7, 0.3])}]
        if self.slot:
            kinds += [{"arrivals": cp.PerSlot(self.one_of([0.7, 0.3], [0.8, 0.15, 0.05], [0.9, 0, 0.1]))}] * 3
        if "branching" not in self.family and self.family != "slots":
            kinds += [{"arrivals": cp.FiniteSource(count := self.one_of(1, 3, 8), rate / count)}]
        if self.family not in ("slots", "branching slots") and self.random.random() < 0.3 + 0.5 * (
            "classes" in self.family
        ):
            laws = service, self.one_of(service, self.law(1, 2, service.longest < np.inf))
            rates = rate * self.one_of(0.5, 0.05), rate / 2
            return {"classes": [cp.CustomerClass(*each) for each in zip(("high", "low"), rates, laws, strict=True)]}
        return self.one_of(*kinds) | {"service": service}

    def queue(self, has_switchovers):
        discipline, service = self.rule()
        more = {}
        if "branching" not in self.family:
            more["service_batch"] = self.sometimes(
                0.3 * (self.family != "budgets"), lambda: self.one_of(2, 3, np.inf), 1
            )
            more["capacity"] = self.sometimes(0.3, lambda: self.one_of(1, 2, 5))
            more["setup"] = self.sometimes(0.15, lambda: self.law(1, 2))
        if "any" in self.family:
            more["patience"] = self.sometimes(0.1, lambda: self.law(5, 20))
        switchover = self.law(0, 2) if has_switchovers else None
        return cp.Queue(switchover=switchover, discipline=discipline, **self.customers(service), **more)

    def model(self):
        has_switchovers = self.random.random() < 0.75
        queues = [self.queue(has_switchovers) for _ in range(self.size)]
        routes = [cp.Cyclic()] * 3 + [cp.Table([*range(self.size), 0])]
        if "branching" not in self.family:
            routes.append(cp.Random(self.random.dirichlet(3 * np.ones(self.size), self.size)))
        idle = self.sometimes(0.15 * ("branching" not in self.family), lambda: "stay", "cycle")
        model = cp.Model(queues, self.one_of(*routes), idle=idle, slot=self.slot)
        load = sum(each.arrival_process.mean_rate(True, 0) * each.service.moment(1) for each in model.queues)
        sheds = all(each.room or each.service_batch > 1 for each in queues)
        return with_faster_arrivals(model, self.between(0.15, 1.5 if sheds else 0.7 if self.size < 3 else 0.4) / load)


def drawn(seed):
    """A valid model that is not near instability, as far as its balance tells."""
    drawing = _ServiceDrawing(seed)
    while True:
        with contextlib.suppress(cp.ModelError, cp.UnstableError):
            model = drawing.model()
            check_stability(with_faster_arrivals(model, 1.3))
            return model
