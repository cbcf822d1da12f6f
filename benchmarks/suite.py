"""The benchmark models. Each has a fixed truncation, so that every tool solves the same chain."""

import ctmc_polling as cp


def _queues(arrival_rates, service_rates, discipline, switchover_means=None, capacity=None):
    means = switchover_means or [None] * len(arrival_rates)
    return cp.Model(
        [
            cp.Queue(
                arrival_rate=arrival_rate,
                service=cp.Exponential(rate=service_rate),
                switchover=mean and cp.Exponential(mean=mean),
                discipline=discipline,
                capacity=capacity,
            )
            for arrival_rate, service_rate, mean in zip(arrival_rates, service_rates, means, strict=True)
        ]
    )


def _residing(arrival_rates, service_rates, rate):
    discipline = cp.Residing(cp.Exponential(rate=rate))
    return _queues(arrival_rates, service_rates, discipline), cp.Truncation(caps=[600, 600])


def ring(size):
    """The ring of Ibe and Trivedi (1990)."""
    return _queues([1 / size] * size, [1] * size, cp.KLimited(1), [1 / 200] * size, capacity=1)


SUITE = {
    "residing-2": _residing([0.475, 0.475], [1, 1], 0.5),
    "fast-timer": _residing([0.475, 0.475], [1, 1], 1000),
    "two-speed": _residing([47.5, 0.00475], [100, 0.01], 50),
    "limited-2": (_queues([0.4] * 2, [1] * 2, cp.KLimited(2), [0.4] * 2), cp.Truncation(total=500)),
    "limited-3": (_queues([0.2] * 3, [1] * 3, cp.KLimited(1), [0.4] * 3), cp.Truncation(total=110)),
    "exhaustive-3": (
        _queues([0.2, 0.25, 0.175], [1, 1, 0.5], cp.Exhaustive(), [0.2, 0.3, 0.5]),
        cp.Truncation(total=110),
    ),
    "gated-2": (_queues([0.4] * 2, [1] * 2, cp.Gated(), [0.5] * 2), cp.Truncation(total=150)),
    "ring-16": (ring(16), None),
}
