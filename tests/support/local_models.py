"""Random models with unequal queues that the embedded chain takes, each with another method to check it."""

import dataclasses

import numpy as np

import ctmc_polling as cp
from ctmc_polling.model.stability import check_stability
from tests.support.models import exp


def threshold(least):
    """Passes a queue by until it holds `least` customers, and then empties it."""
    return cp.Automaton(
        {
            "look": cp.Decide([cp.Move("serve", when=f"length >= {least}"), cp.Move("leave")]),
            "serve": cp.Serve(then="next"),
            "next": cp.Decide([cp.Move("serve", when="length > 0"), cp.Move("leave")]),
        }
    )


def _one_of(random, options):
    return options[random.integers(len(options))]


def _phase_type(random, mean):
    laws = [
        exp(mean),
        exp(mean),
        cp.Erlang(int(random.integers(2, 4)), mean),
        cp.TwoMoment(mean, random.uniform(1.2, 5)),
    ]
    return _one_of(random, laws)


def _any_law(random, mean):
    spread = mean * random.uniform(0.1, 1)
    general = [cp.Uniform(mean - spread, mean + spread), cp.Gamma(10 ** random.uniform(-0.3, 1), mean)]
    return _one_of(random, [cp.Deterministic(mean)] * 3 + [*general, _phase_type(random, mean)])


def _branching(random):
    p = random.uniform(0.4, 0.95)
    rare = [cp.BinomialGated(p), cp.BinomialExhaustive(p), cp.BernoulliType(p)]
    return _one_of(random, ["gated"] * 5 + ["exhaustive"] * 5 + rare)


def _local(random, service):
    timer = _phase_type(random, service * random.uniform(1, 4))
    limited = [
        cp.KLimited(1),
        cp.KLimited(int(random.integers(2, 5)), gated=bool(random.integers(2))),
        cp.Bernoulli(random.uniform(0, 0.9)),
        cp.Decrementing(),
        cp.TimeLimited(timer, preemptive=bool(random.integers(2))),
        cp.Residing(timer),
        threshold(int(random.integers(2, 4))),
    ]
    return _one_of(random, [*limited, _branching(random), _branching(random)])


def _route(random, size):
    if size == 1 or random.random() > 0.2:
        return cp.Cyclic()
    return cp.Table(random.permutation([*range(size), *random.integers(size, size=random.integers(1, 3))]).tolist())


def _with_rates(model, rates, burstiness):
    def arrivals(rate, burst):
        if not burst:
            return {"arrival_rate": rate}
        d1 = np.diag([0.3 * rate, 1.7 * rate])
        return {"arrival_rate": None, "arrivals": cp.Map(burst * rate * (1 - 2 * np.eye(2)) - d1, d1)}

    queues = [dataclasses.replace(q, **arrivals(*given)) for q, *given in zip(model.queues, rates, burstiness)]  # noqa: B905
    return cp.Model(queues, model.route)


def _critical(model, weights):
    """The factor on these rates at which the model without its capacities turns unstable."""
    unbounded = cp.Model([dataclasses.replace(queue, capacity=None) for queue in model.queues], model.route)
    low, high = 0.0, 1 / (weights @ [queue.service.moment(1) for queue in model.queues])
    for _ in range(12):
        middle = (low + high) / 2
        try:
            check_stability(_with_rates(unbounded, middle * weights, 0 * weights))
            low = middle
        except cp.UnstableError:
            high = middle
    return low


def drawn(seed, most_queues=12, heaviest=0.85):
    """A model, its share of the critical load, and the name of the method that checks it."""
    random = np.random.default_rng([seed, 16])
    family = ["local", "branching", "local", "branching", "residing"][seed % 5]
    sizes = {
        "local": [1, 2, 2, 2, 2, 3, 3, 3, 4],
        "branching": [*[1, 2, 2, 2, 3, 3, 3, 4, 4, 5] * 2, 6, 8, 12],
        "residing": [2, 2, 3, 3, 5],
    }[family]
    size = min(_one_of(random, sizes), most_queues)
    law = _phase_type if family == "local" else _any_law
    walking = _one_of(random, [1.0, 1.0, 1.0, 1.0, 0.6, 0.0])
    queues = []
    for service in 10 ** random.uniform(-0.4, 0.4, size):
        discipline = {
            "local": _local(random, service),
            "branching": _branching(random),
            "residing": cp.Residing(exp(random.uniform(0.5, 3))),
        }[family]
        is_walked = random.random() < walking or isinstance(discipline, cp.Automaton)
        queues.append(
            cp.Queue(
                arrival_rate=0.0,
                service=law(random, service),
                switchover=law(random, 10 ** random.uniform(-1.5, 0.2)) if is_walked else None,
                discipline=discipline,
                capacity=int(random.integers(1, 12)) if family == "local" and random.random() < 0.25 else None,
            )
        )
    model = cp.Model(queues, cp.Cyclic() if family == "residing" else _route(random, size))
    weights = 10 ** random.uniform(-1, 0, size)
    share = random.uniform(0.1, min(heaviest, 0.6) if family == "local" and size == 4 else heaviest)
    if any(isinstance(queue.discipline, cp.BernoulliType) for queue in queues):
        share /= 2  # its two counters make a site cubic in its cap
    rates = share * _critical(model, weights) * weights
    # A queue with a capacity may be overloaded.
    rates = rates * [_one_of(random, [1, 1, 6]) if all(q.capacity for q in queues) else 1 for _ in queues]
    burstiness = (family == "local") * (random.random(size) < 0.15) * 10 ** random.uniform(-1, 0.5, size)
    return _with_rates(model, rates, burstiness), share, "sparse" if family == "local" else "analyze"


def reference(model, method, tol=1e-8):
    return cp.analyze(model) if method == "analyze" else cp.solve(model, tol, max_memory="150 MB", solver="sparse")
