"""The embedded chain against the simulator, on models that no other tool solves: python -m benchmarks.many_queues"""

import argparse
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import ctmc_polling as cp
from benchmarks.processes import STARTED, best, runs, timed
from tests.support.closed_forms import takagi_wait
from tests.support.models import exp, queue

TOL = 1e-4
PRECISION = 0.01  # the simulator is timed to this half-width, and scaled by the square-root law
WALK = 0.1


class Case(NamedTuple):
    model: cp.Model
    check: Callable  # the worst relative error of the mean waits, or None where only the simulation checks them
    solver: str | None = None


def _worst(waits, exact):
    return float(np.abs(waits / exact - 1).max())


def ring(size, share, law=exp):
    model = cp.Model([queue(share / (1 + WALK) / size, law(1.0), cp.KLimited(1), law(WALK))] * size)
    return Case(model, lambda waits: _worst(waits, takagi_wait(model)))


def bernoulli():
    rates = 0.7 / 11 * np.array([2] + [1] * 9)
    chances = [0.5, 0.0, 0.75, 0.25]
    model = cp.Model([queue(float(rate), 1.0, cp.Bernoulli(chances[i % 4]), 0.05) for i, rate in enumerate(rates)])

    def check(waits):
        weights, value = cp.transforms.conservation_law(model)
        return _worst(weights @ waits, value)

    return Case(model, check)


def branching():
    times = cp.Deterministic(1.0), cp.Deterministic(WALK)
    disciplines = ["gated", "exhaustive"] * 6
    model = cp.Model([queue(0.7 * (i + 1) / 78, times[0], kind, times[1]) for i, kind in enumerate(disciplines)])
    return Case(model, lambda waits: _worst(waits, cp.analyze(model).summary().columns["mean_wait"]), "tensor")


def time_limited():
    return Case(cp.Model([queue(0.6 / 8, cp.Erlang(2, 1.0), cp.TimeLimited(exp(3.0)), WALK)] * 8), lambda waits: None)


SUITE = {
    "ring-6-heavy": ring(6, 0.9),
    "limited-16": ring(16, 0.7),
    "limited-32": ring(32, 0.7),
    "limited-64": ring(64, 0.7),
    "fixed-16": ring(16, 0.7, cp.Deterministic),
    "bernoulli-10": bernoulli(),
    "branching-12": branching(),
    "timed-8": time_limited(),
}


def waits_of(result):
    waits = result.summary().columns["mean_wait"]
    return np.asarray(waits), np.asarray(waits.error)


def solving(name):

    model, _, solver = SUITE[name]
    cp.solve(ring(3, 0.3).model, 1e-2, solver="tensor")
    yield STARTED
    while True:
        waits, seconds = timed(lambda: waits_of(cp.solve(model, TOL, solver=solver)))
        yield seconds, waits


def simulating(name):
    cp.simulate(SUITE[name].model, 0, customers=100_000)
    yield STARTED
    waits, seconds = timed(
        lambda: waits_of(cp.simulate(SUITE[name].model, 1, precision=PRECISION, controls=False, max_steps=1e12))
    )
    yield seconds, waits


def row(name):
    ours = best(runs(solving, name), 2, 10)
    (theirs,) = runs(simulating, name)
    (waits, errors), (simulated, widths) = ours.value, theirs.value
    # A run overshoots its precision, so it is scaled from the half-width that it reached.
    scaled = theirs.seconds * ((widths / simulated).max() / TOL) ** 2
    true = SUITE[name].check(waits)
    cells = [
        f"{ours.seconds:.1f}",
        f"{ours.peak / 1e6:,.0f}",
        f"{(errors / waits).max():.0e}",
        "" if true is None else f"{true:.0e}",
        f"{(np.abs(waits - simulated) / widths).max():.1f}",
        f"{scaled:,.0f}",
        f"{scaled / ours.seconds:,.0f}",
    ]
    print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
    return scaled / ours.seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", default=list(SUITE), help="all by default")
    print("| Model | Seconds | Peak MB | Stated error | True error | Half-widths off | Simulator, scaled | Ratio |")
    print("|---" * 8 + "|")
    print(f"\ngeometric mean {statistics.geometric_mean([row(name) for name in parser.parse_args().names]):,.0f}")
