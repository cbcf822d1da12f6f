"""Budgets in bytes and slotted time, against a limit on the count: python -m benchmarks.budgets"""

import argparse

import ctmc_polling as cp
from benchmarks import field
from benchmarks.run import header, row
from tests.support.field_models import FIELD, FIXED, FRAMES, loaded

BASELINE = "optical-16"
UNITS, GUARD = 16, 5.0  # as in the baseline; times are in microseconds
BYTE = 0.008  # at 1 Gbit/s


def window(size):
    return cp.Model([loaded(0.7 / UNITS, FRAMES, FIXED(GUARD), cp.WorkLimited(size * BYTE, gated=True))] * UNITS)


def slotted():
    unit = cp.Queue(
        arrivals=cp.PerSlot([0.975, 0.025]), service=FIXED(2), switchover=FIXED(1), discipline=cp.KLimited(4)
    )
    return cp.Model([unit] * UNITS, slot=1)


MODELS = {
    BASELINE: FIELD[BASELINE],
    "slotted-16": slotted,
    "window-15000": lambda: window(15_000),
    "window-3000": lambda: window(3_000),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=120, help="seconds for a solve")
    limit = parser.parse_args().limit
    header("Model", "Seconds", "Peak MB", f"Times `{BASELINE}`", "Mean wait", "Stated error", "Simulator, seconds")
    seconds = {}
    for name, make in MODELS.items():
        (theirs,) = field.finished(field.simulating, make(), limit=None)
        cells = ["none", "", "", "", ""]
        for ours in field.finished(field.solving, make(), field.TOL, (), limit=limit):
            (wait, *_), (error, *_) = ours.value
            seconds[name] = ours.seconds
            ratio = f"{ours.seconds / seconds[BASELINE]:.1f}"
            cells = [f"{ours.seconds:.2f}", f"{ours.peak / 1e6:,.0f}", ratio, f"{wait:.6g}", f"{error / wait:.0e}"]
        row(f"`{name}`", *cells, f"{theirs.seconds:.2f}")


if __name__ == "__main__":
    main()
