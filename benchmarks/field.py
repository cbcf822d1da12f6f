"""Real systems: `solve` to four digits against the simulator to two: python -m benchmarks.field"""

import argparse
import contextlib
import statistics

import numpy as np

import ctmc_polling as cp
from benchmarks.processes import STARTED, runs, timed
from tests.support.field_models import FIELD

TOL, MEMORY = 1e-4, "4 GB"
PRECISION, FINE = 0.01, 0.003
PLAIN = {"precision": PRECISION, "controls": False}
LIMIT = 30  # seconds for a solve, and again for its wait


def load_embedded_kernels():
    for other in ("relay", "gated-32"):  # which load every kernel
        cp.solve(cp.Model(FIELD[other]().queues[:6]), 1e-2, solver="tensor").waiting_time(0).cdf(10.0)


def solving(model, tol=TOL, queues=(0,)):
    """The mean waits, and then the 99% wait of each of these queues."""
    load_embedded_kernels()
    yield STARTED
    solution, seconds = timed(lambda: cp.solve(model, tol, max_memory=MEMORY))
    waits, more = timed(lambda: solution.summary().columns["mean_wait"])
    yield seconds + more, (np.asarray(waits), np.asarray(waits.error))
    for queue in queues:
        (value, error), seconds = timed(lambda at: solution.waiting_time(at).icdf(0.99, error=True), queue)
        yield seconds, float(error / value)


def simulating(model, *each):
    cp.simulate(FIELD["junction"](), 0, customers=100_000)
    yield STARTED
    for options in each or (PLAIN,):
        waits, seconds = timed(lambda more: cp.simulate(model, 1, **more).summary().columns["mean_wait"], options)
        yield seconds, (np.asarray(waits), np.asarray(waits.error))


def finished(work, *arguments, limit=LIMIT):
    """Those runs of the work that are answered in time."""
    found = []
    with contextlib.suppress(TimeoutError, ChildProcessError):
        for run in runs(work, *arguments, limit=limit):
            found.append(run)  # one by one, since a timeout must keep the earlier run
    return found


def row(name):
    """The solve's time over that of a plain simulation and of ours, and the wait's over the solve's, where known."""
    model = FIELD[name]()
    plain, quick, fine = runs(simulating, model, PLAIN, {"precision": PRECISION}, {"precision": FINE})
    ours, wait, *_ = *finished(solving, model), None, None
    cells = ["none", "", "", "", ""]
    if ours:
        (waits, _), (simulated, widths) = ours.value, fine.value
        cells = [
            f"{ours.seconds:.2f}",
            f"{ours.peak / 1e6:,.0f}",
            f"{(np.abs(waits - simulated) / widths).max():.1f}",
            *((f"{wait.seconds:.2f}", f"{wait.value:.0e}") if wait else ("none", "")),
        ]
    print(f"| `{name}` | {' | '.join(cells + [f'{run.seconds:.2f}' for run in (plain, quick, fine)])} |", flush=True)
    return {
        "solves, over a plain simulation": ours and ours.seconds / plain.seconds,
        "solves, over our simulation to 1%": ours and ours.seconds / quick.seconds,
        "99% waits, over the solve": wait and wait.seconds / ours.seconds,
        "plain simulations, over ours to 1%": plain.seconds / quick.seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", default=list(FIELD), help="all by default")
    print("| Model | `solve` | Peak MB | Half-widths off | 99% wait | Its error | Plain, 1% | Ours, 1% | Ours, 0.3% |")
    print("|---" * 9 + "|")
    rows = list(map(row, parser.parse_args().names))
    for what in rows[0]:
        if ratios := [each[what] for each in rows if each[what]]:
            print(f"{len(ratios)} {what}: {statistics.geometric_mean(ratios):.2f} in the geometric mean")
