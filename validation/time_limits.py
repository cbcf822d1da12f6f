"""Does a call that is given `max_time` end on time, and does its best result lie within its error?

    python -m validation.time_limits --seconds 2

Most models are far too slow for that limit, at the accuracy that is asked. Their mean waits are known exactly: from the
transforms, from Takagi's formula, or from the recursion of M/G/1/K.
"""

import argparse
import contextlib
import time

import numpy as np

import ctmc_polling as cp
from tests.support.closed_forms import mg1_lengths, takagi_wait
from tests.support.models import exp, queue

FIXED = cp.Deterministic


def limited(size, share, law=exp):
    """Equal 1-limited queues at this share of the critical load."""
    return cp.Model([queue(share / 1.1 / size, law(1), cp.KLimited(1), law(0.1))] * size)


def branching(loads, discipline, law=exp, walk=0.1):
    return cp.Model([queue(load, law(1), discipline, law(walk)) for load in loads])


def solving(**options):
    return lambda model, seconds: cp.solve(model, 1e-8, max_time=seconds, **options)


def simulating(**options):
    return lambda model, seconds: cp.simulate(model, 1, max_time=seconds, max_steps=1e14, **options)


CASES = {
    "2 limited at 0.99, chain": (limited(2, 0.99), solving(solver="sparse")),
    "4 limited at 0.95": (limited(4, 0.95), solving()),
    "3 limited at 0.93, chain": (limited(3, 0.93), solving(solver="sparse")),
    "3 limited at 0.97": (limited(3, 0.97), solving()),
    "5 limited at 0.7, chain": (limited(5, 0.7), solving(solver="sparse")),
    "6 limited at 0.9": (limited(6, 0.9), solving()),
    "16 limited, fixed times": (limited(16, 0.7, FIXED), solving()),
    "32 limited": (limited(32, 0.6), solving()),
    "64 limited": (limited(64, 0.4), solving()),
    "3 gated, chain": (branching([0.4, 0.25, 0.15], "gated"), solving(solver="sparse")),
    "4 exhaustive, chain": (branching([0.3, 0.2, 0.15, 0.1], "exhaustive"), solving(solver="sparse")),
    "8 gated, fixed times": (branching(np.linspace(0.02, 0.14, 8).tolist(), "gated", FIXED), solving()),
    "32 gated, fixed times": (branching([0.75 / 32] * 32, "gated", FIXED), solving()),
    "12 exhaustive at 0.9": (branching([0.9 / 12] * 12, "exhaustive", FIXED), solving()),
    "long switchovers": (branching([0.1] * 8, "exhaustive", FIXED, 100), solving()),
    "lognormal services": (
        branching([0.3, 0.2, 0.1, 0.1, 0.1], "gated", lambda mean: cp.Lognormal(mean, 2)),
        solving(),
    ),
    "a rare long service": (cp.Model([queue(0.5, cp.Discrete([1, 900], [0.9999, 0.0001]), capacity=600)]), solving()),
    "simulation to 0.01%": (limited(4, 0.8), simulating(precision=1e-4)),
    "simulation of 1e10 customers": (branching([0.3, 0.4], "gated"), simulating(customers=10**10)),
    "simulation of 100 queues": (limited(100, 0.3), simulating(precision=1e-3)),
}


def exact_waits(model):
    first = model.queues[0]
    if first.capacity:
        law = mg1_lengths(first.arrival_rate, first.service, first.capacity)
        return law @ np.arange(len(law)) / (first.arrival_rate * (1 - law[-1])) - first.service.moment(1)
    if first.discipline == cp.KLimited(1):
        return takagi_wait(model)
    return np.asarray(cp.analyze(model).summary().columns["mean_wait"])


def outcome(name, seconds):
    """The seconds taken, the stated error of the best result, and the true error of its waits over their stated one."""
    model, run = CASES[name]
    begun = time.perf_counter()
    try:
        best = run(model, seconds)
    except cp.TimeLimitError as late:
        best = late.best
    except (cp.TooLargeError, cp.ConvergenceError):
        best = None
    taken = time.perf_counter() - begun
    if best is None:
        return taken, None, 0.0
    waits = best.summary().columns["mean_wait"]
    return taken, best.error.estimate, float(np.max(np.abs(waits - exact_waits(model)) / waits.error_at(0.9999)))


def load_kernels():
    for solver in ("sparse", "tensor"):
        cp.solve(limited(3, 0.7), solver=solver)
    with contextlib.suppress(cp.TimeLimitError):
        cp.solve(limited(2, 0.97), solver="sparse", max_time=60)
    cp.solve(branching([0.3, 0.2], "gated"), solver="sparse")
    cp.simulate(limited(2, 0.5), 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0)
    seconds = parser.parse_args().seconds
    load_kernels()
    print("| Model | Returned after, s | Stated error | True error over stated |\n|---|---|---|---|")
    for name in CASES:
        taken, error, excess = outcome(name, seconds)
        found = "no result | " if error is None else f"{error:.1e} | {excess:.2f}"
        print(f"| {name} | {taken:.2f} | {found} |", flush=True)


if __name__ == "__main__":
    main()
