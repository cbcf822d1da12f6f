"""Random models that mix batches, routing, set-ups, patience, dynamic routes and measured laws."""

import contextlib
import dataclasses

import numpy as np

import ctmc_polling as cp
from ctmc_polling.model.stability import check_stability, offered_load
from ctmc_polling.model.varying.parameters import with_faster_arrivals
from tests.support.models import frugal

REFUSALS = cp.UnsupportedError, cp.TooLargeError, cp.ConvergenceError
FAMILIES = "any", "local", "branching", "measured", "measured local"


class Drawing:
    def __init__(self, seed):
        self.random = np.random.default_rng([17, seed])
        self.family = FAMILIES[seed % len(FAMILIES)]
        self.size = self.one_of(1, 2, 2, 2, 2, 3)

    def one_of(self, *choices):
        return choices[self.random.integers(len(choices))]

    def sometimes(self, chance, make, otherwise=None):
        return make() if self.random.random() < chance else otherwise

    def between(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def law(self, low, high):
        mean = self.between(low, high)
        if "measured" in self.family and self.random.random() < 0.6:
            return self.one_of(
                cp.Discrete([0.2 * mean, 2.2 * mean], [0.6, 0.4]),
                cp.Discrete([0, mean, 8 * mean], [0.3, 0.68, 0.02]),
                cp.Empirical(self.random.gamma(1.5, mean / 1.5, 40)),
                cp.Lognormal(mean, self.between(0.05, 2)),
                cp.Weibull(self.between(0.7, 4), mean),
                cp.Deterministic(mean),
            )
        plain = [cp.Exponential(mean=mean)] * (3 if self.size < 3 else 12)
        return self.one_of(*plain, cp.Erlang(2, mean), cp.TwoMoment(mean, 3.0))

    def discipline(self):
        p = self.between(0.4, 0.95)
        branching = cp.Gated(), cp.Exhaustive(), cp.BinomialGated(p), cp.BinomialExhaustive(p)
        branching += (cp.BernoulliType(p),) * (self.size < 3)
        if self.family in ("branching", "measured"):
            return self.one_of(*branching)
        timer, preemptive = self.law(1, 4), self.one_of(True, False)
        limited = cp.KLimited(self.one_of(1, 2, 3), self.one_of(True, False)), cp.Bernoulli(p), cp.Decrementing()
        return self.one_of(
            *branching, *limited, limited[0], cp.TimeLimited(timer, preemptive), cp.Residing(timer, preemptive)
        )

    def arrivals(self):
        rate = self.between(0.1, 1)
        sizes = self.one_of([1, 2], [2, 3], [1, 7])
        choices = [None, cp.Batch(rate / 2, sizes, self.one_of([0.5, 0.5], [0.99, 0.01]))]
        if self.family not in ("branching", "measured"):
            choices += [None, cp.Renewal(self.law(0.5 / rate, 2 / rate))]
        if "local" not in self.family:
            choices += [
                self.sometimes(0.3, lambda: cp.ByPosition(*(rate * self.random.uniform(0.3, 1, (2, self.size)))))
            ]
        process = self.one_of(*choices)
        return {"arrivals": process} if process else {"arrival_rate": rate}

    def queue(self, has_switchovers):
        more = {}
        if self.family not in ("branching", "measured"):
            more["setup"] = self.sometimes(0.35, lambda: self.law(0.1, 1.5))
            more["patience"] = self.sometimes(0.35, lambda: cp.Exponential(mean=self.between(0.5, 30)))
            more["capacity"] = self.sometimes(0.25, lambda: self.one_of(1, 2, 5))
        if "local" not in self.family:
            chances = self.one_of(0.3, 0.7, 1.0) * self.random.dirichlet(np.ones(self.size))
            more["routing"] = self.sometimes(0.4, lambda: dict(enumerate(chances.tolist())))
        switchover = self.law(0.05, 0.6) if has_switchovers else None
        return cp.Queue(
            service=self.law(0.3, 2), switchover=switchover, discipline=self.discipline(), **self.arrivals(), **more
        )

    def model(self):
        size = self.size
        has_switchovers = self.random.random() < 0.75
        queues = [self.queue(has_switchovers) for _ in range(size)]
        routes = [cp.Cyclic(), cp.Cyclic(), cp.Table([*range(size), self.one_of(*range(size))])]
        more = {}
        if self.family == "any":
            order = self.random.permutation(size).tolist()
            routes += [cp.LongestQueue(), cp.Priority(order), cp.Random(self.random.dirichlet(3 * np.ones(size), size))]
            more["idle"] = self.one_of("cycle", "cycle", "stay")
        if "local" not in self.family:
            counts = {queue: self.one_of(1, 1, 2) for queue in range(size)}
            more["joint_arrivals"] = self.sometimes(
                0.35, lambda: [cp.JointArrival(self.between(0.02, 0.3), counts)], ()
            )
            way = self.random.integers(size, size=2).tolist()
            time = self.one_of(self.law(0.1, 1), self.law(0.1, 1), cp.Deterministic(0))
            more["changeovers"] = self.sometimes(0.4, lambda: [cp.Changeover(*way, time)], ())
            if self.random.random() < 0.1:
                queues = [dataclasses.replace(queue, discipline="globally-gated") for queue in queues]
        model = cp.Model(queues, self.one_of(*routes), **more)
        sheds = all(queue.patience or queue.capacity for queue in queues)
        load = self.between(0.15, 1.6 if sheds else 0.7 if size < 3 else 0.4)
        return with_faster_arrivals(model, load / offered_load(model))


def drawn(seed):
    """A valid model that is not near instability, as far as its balance tells."""
    drawing = Drawing(seed)
    while True:
        with contextlib.suppress(cp.ModelError, cp.UnstableError):
            model = drawing.model()
            check_stability(with_faster_arrivals(model, 1.4))
            return model


def _is_small(result):
    """Whether following a time takes no more than seconds."""
    if result.method != "solve":
        return True
    facts = result.summary().to_dict()
    if not facts["states"] and len(result.model.row_names) > len(result.model.queues):
        return False
    return max(cap or 150 for cap in facts["truncation"]["caps"]) * (facts["states"] or 30 * facts["rank"] ** 2) < 5e5


def figures(result, queue):
    """Those that the result gives, by name."""
    result = frugal(result)
    size = len(result.model.queues)
    z, s = np.linspace(0.3, 0.8, size), np.linspace(0.3, 0.8, size)
    questions = {
        **{name: lambda name=name: result.summary().columns[name] for name in result.summary().columns},
        **{name: lambda name=name: result.server_time().columns[name] for name in result.server_time().columns},
        "covariances": lambda: result.queue_lengths().cov(),
        "empty": lambda: result.queue_lengths().pmf([0] * size),
        "tail": lambda: result.queue_lengths().marginal(queue).ccdf(3),
        "work": lambda: result.workload().lst(s),
        **{
            at: lambda at=at: result.queue_lengths(at, queue).pgf(z)
            for at in ("visit_start", "visit_end", "service_start", "service_end")
        },
    }
    for time in ("waiting_time", "sojourn_time", "visit_time", "cycle_time"):
        questions[f"mean {time}"] = lambda time=time: getattr(result, time)(queue).mean()
        if _is_small(result):
            questions[f"transform of {time}"] = lambda time=time: getattr(result, time)(queue).lst(0.4)
            questions[f"tail of {time}"] = lambda time=time: getattr(result, time)(queue).ccdf(3.1)
    for name in result.model.row_names[size:]:
        questions[f"tail of {name}"] = lambda name=name: result.queue_lengths().marginal(name).ccdf(1)
        if _is_small(result):
            questions[f"sojourn of {name}"] = lambda name=name: result.sojourn_time(name).ccdf(3.1)
    found = {}
    for name, question in questions.items():
        with contextlib.suppress(*REFUSALS):
            found[name] = question()
    return found


def gaps(first, second, level=1 - 1e-5):
    """For each figure that both have: the largest distance over the sum of their errors."""
    found = {}
    for name in first.keys() & second.keys():
        one, other = first[name], second[name]
        allowed = one.error_at(level) + other.error_at(level) + 1e-13
        is_same = np.isclose(one, other, rtol=0, atol=0, equal_nan=True)  # or missing in both
        with np.errstate(invalid="ignore"):
            found[name] = float(np.where(is_same, 0, np.fmin(np.abs(one - other) / allowed, np.inf)).max())
    return found


METHODS = {
    "sparse": lambda model: cp.solve(model, 1e-4, max_memory="500 MB", solver="sparse"),
    "finer": lambda model: cp.solve(model, 1e-7, max_memory="500 MB", solver="sparse"),
    "tensor": lambda model: cp.solve(model, 1e-3, max_memory="500 MB", solver="tensor"),
    "analyze": cp.analyze,
    "simulate": lambda model: cp.simulate(model, 0, precision=0.03, max_steps=3e8, threads=1),
}


def answers(seed, methods=tuple(METHODS), draw=drawn):
    """The figures of each method that takes the model."""
    model = draw(seed)
    found = {}
    for name in methods:
        with contextlib.suppress(*REFUSALS, cp.UnstableError):
            result = METHODS[name](model)
            result.most_steps = 3e6
            found[name] = figures(result, seed // len(FAMILIES) % len(model.queues))
    return found
