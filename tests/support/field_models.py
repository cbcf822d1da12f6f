"""What people really run: long visits, fixed times, timers and buffers. Named models, and random ones."""

import dataclasses

import numpy as np

import ctmc_polling as cp
from ctmc_polling.model.stability import utilisation
from ctmc_polling.model.varying.parameters import with_faster_arrivals

FIXED = cp.Deterministic
FRAMES = cp.Discrete([0.512, 4.752, 12.144], [0.58, 0.33, 0.09])  # 64, 594 and 1,518 bytes at 1 Gbit/s, in µs


def exp(mean):
    return cp.Exponential(mean=mean)


def loaded(load, service, walk, discipline, **more):
    rate = {} if "arrivals" in more else {"arrival_rate": load / service.moment(1)}
    return cp.Queue(service=service, switchover=walk, discipline=discipline, **rate, **more)


def on_off(rate, on, off):
    peak = rate * (on + off) / on
    return cp.Map([[-1 / on - peak, 1 / on], [1 / off, -1 / off]], [[peak, 0], [0, 0]])


def _optical(loads, service, guard, limit, **more):
    return cp.Model([loaded(load, service, FIXED(guard), cp.KLimited(limit, gated=True), **more) for load in loads])


def _junction():
    rule = cp.load_example("actuated-junction").queues[0].discipline
    return cp.Model([loaded(load, FIXED(2), FIXED(4), rule) for load in (0.4, 0.2)])


_SWITCH = (10, 40), (55, 30), (80, 20), (20, 10)  # the mean time between two frames, and the limit
_BERNOULLI = (2, 0.5), (1, 0), (1, 0.75), (1, 0.25), (1, 0.5)  # the weight of the load, and p
FIELD = {
    "optical-16": lambda: _optical([0.05] * 16, cp.Uniform(0.512, 12.144), 5, 19),
    "optical-32": lambda: _optical([0.05] * 8 + [0.05 / 3] * 24, FRAMES, 1, 20),
    "optical-bursty": lambda: _optical([0] * 8, FRAMES, 1, 10, arrivals=on_off(0.025, 100, 300)),
    "token-timer": lambda: cp.Model([loaded(0.7 / 8, FRAMES, FIXED(2), cp.TimeLimited(FIXED(24), False))] * 8),
    "network-card": lambda: cp.Model(
        [loaded(load, FIXED(1), FIXED(2), cp.KLimited(64), capacity=256) for load in (0.4, 0.25, 0.15, 0.1)]
    ),
    "full-switch": lambda: cp.Model(
        [loaded(5.76 / gap, FIXED(5.76), None, cp.KLimited(k), capacity=51) for gap, k in _SWITCH]
    ),
    "long-set-ups": lambda: cp.Model([loaded(0.25, FIXED(1), FIXED(15), cp.KLimited(60))] * 3),
    "fixed-light": lambda: cp.Model([loaded(0.3, FIXED(1), FIXED(5), cp.Residing(FIXED(5)))]),
    "junction": _junction,
    "bernoulli-5": lambda: cp.Model(
        [loaded(0.15 * weight, exp(1), exp(0.02), cp.Bernoulli(p)) for weight, p in _BERNOULLI]
    ),
    "random-8": lambda: cp.Model([loaded(0.6 / 8, exp(1), exp(0.1), cp.KLimited(2))] * 8, cp.Random([[1 / 8] * 8] * 8)),
    "relay": lambda: cp.Model(
        [loaded(1 / 6, FIXED(1), FIXED(3), "exhaustive")] * 3, cp.Random(((1 - np.eye(3)) / 2).tolist())
    ),
    "gated-32": lambda: cp.Model([loaded(0.75 / 32, FIXED(1), FIXED(0.1), "gated")] * 32),
    "exhaustive-12": lambda: cp.Model([loaded(0.9 / 12, FIXED(1), FIXED(0.1), "exhaustive")] * 12),
    "limited-200": lambda: cp.Model([loaded(0.3 / 200, exp(1), exp(0.1), cp.KLimited(1))] * 200),
}


def _one_of(random, options):
    return options[random.integers(len(options))]


def _phase_type(random, mean):
    return _one_of(random, [exp(mean), exp(mean), cp.Erlang(2, mean), cp.TwoMoment(mean, random.uniform(1.2, 4))])


def _measured(random, mean):
    samples = random.lognormal(0, random.uniform(0.2, 0.8), 200)
    frames = np.array(FRAMES.values) * mean / FRAMES.moment(1)
    laws = [
        cp.Uniform(0.1 * mean, 1.9 * mean),
        cp.Discrete(frames.tolist(), FRAMES.probabilities),
        cp.Empirical((samples * mean / samples.mean()).tolist()),
        cp.Lognormal(mean, random.uniform(0.1, 1)),
    ]
    return _one_of(random, [FIXED(mean)] * 4 + [*laws, _phase_type(random, mean)])


def _limited(random, timer, most):
    limit = round(most ** random.random())
    rules = [
        cp.KLimited(limit),
        cp.KLimited(limit),
        cp.KLimited(limit, gated=True),
        cp.TimeLimited(timer, preemptive=False),
        _one_of(random, [cp.TimeLimited(timer), cp.Bernoulli(1 - 1 / limit), "exhaustive", "gated"]),
    ]
    return _one_of(random, rules)


def drawn(seed):
    """A model, its share of the critical load, and the method that checks it. A full buffer counts as no limit."""
    random = np.random.default_rng([seed, 25])
    method = ["analyze", "sparse", "simulate", "analyze", "simulate"][seed % 5]
    size = _one_of(random, [1, 2, 2, 3]) if method == "sparse" else round(32 ** random.random() ** 1.3)
    law = _phase_type if method == "sparse" else _measured
    walk = 10 ** random.uniform(-3, 1 if method == "sparse" else 2)
    style = random.integers(2**30)  # most systems have one kind of time and of rule for all their queues
    is_mixed = random.random() < 0.3
    has_buffers = method != "analyze" and random.random() < 0.35
    queues = []
    for _ in range(size):
        own = np.random.default_rng(random.integers(2**30) if is_mixed else style)
        service = 10 ** random.uniform(-0.3, 0.3) if is_mixed or own.random() < 0.5 else 1.0
        stay = round(30 ** own.random(), 1) + 1
        timer = exp(stay) if method == "sparse" else FIXED(stay)
        rule = (
            _one_of(own, ["gated", "exhaustive"])
            if method == "analyze"
            else _limited(own, timer, 12 if method == "sparse" else 100)
        )
        switchover = law(own, walk) if method == "sparse" or own.random() < 0.3 else FIXED(walk)
        queues.append(loaded(10 ** random.uniform(-1, 0), law(own, service), switchover, rule))
    model = cp.Model(queues)
    share = random.uniform(0.1, 0.95)
    factor = share * _critical(model)
    if has_buffers:
        capacity = round(4 * (6 if method == "sparse" else 50) ** random.random())
        model = cp.Model([dataclasses.replace(queue, capacity=capacity) for queue in queues])
        factor *= _one_of(random, [1, 1, 2])
    return with_faster_arrivals(model, factor), share, method


def _critical(model):
    """The factor on the rates at which the model turns unstable, or would if a timer's last service were not begun."""

    def bounded(queue):
        timer = getattr(queue.discipline, "timer", None)
        return dataclasses.replace(queue, discipline=cp.TimeLimited(timer)) if timer else queue

    cautious = cp.Model(list(map(bounded, model.queues)))
    return 1e-6 / utilisation(with_faster_arrivals(cautious, 1e-6))
