"""Real systems: `solve` to four digits against the simulator to two: python -m benchmarks.field"""

import argparse
import statistics

import numpy as np

import ctmc_polling as cp
from benchmarks.processes import STARTED, runs, timed
from tests.support.field_models import FIELD

TOL, MEMORY = 1e-4, "4 GB"
PRECISION = 0.01


def solving(name):
    model = FIELD[name]()
    for other in ("relay", "gated-32"):  # which load every kernel
        cp.solve(cp.Model(FIELD[other]().queues[:6]), 1e-2, solver="tensor").waiting_time(0).cdf(10.0)
    yield STARTED
    solution, seconds = timed(lambda: cp.solve(model, TOL, max_memory=MEMORY))
    waits, more = timed(lambda: solution.summary().columns["mean_wait"])
    yield seconds + more, (np.asarray(waits), np.asarray(waits.error))
    (value, error), seconds = timed(lambda: solution.waiting_time(0).icdf(0.99, error=True))
    yield seconds, float(error / value)


def simulating(name):
    model = FIELD[name]()
    cp.simulate(FIELD["junction"](), 0, customers=100_000)
    yield STARTED
    waits, seconds = timed(lambda: cp.simulate(model, 1, precision=PRECISION).summary().columns["mean_wait"])
    yield seconds, (np.asarray(waits), np.asarray(waits.error))


def row(name):
    (ours, wait), (theirs,) = runs(solving, name), runs(simulating, name)
    (waits, _), (simulated, widths) = ours.value, theirs.value
    cells = [
        f"{ours.seconds:.2f}",
        f"{ours.peak / 1e6:,.0f}",
        f"{theirs.seconds:.2f}",
        f"{ours.seconds / theirs.seconds:.2f}",
        f"{(np.abs(waits - simulated) / widths).max():.1f}",
        f"{wait.seconds:.2f}",
        f"{wait.value:.0e}",
    ]
    print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
    return ours.seconds / theirs.seconds, wait.seconds / ours.seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", default=list(FIELD), help="all by default")
    print(
        "| Model | Seconds | Peak MB | Simulator, seconds | Ratio | Half-widths off | 99% wait, seconds | Its error |"
    )
    print("|---" * 8 + "|")
    solves, waits = map(statistics.geometric_mean, zip(*map(row, parser.parse_args().names), strict=True))
    print(f"\ngeometric means: {solves:.2f} of the simulator's time, and {waits:.2f} solves for the 99% wait")
