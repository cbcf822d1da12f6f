"""`evaluate` against each method on its own, to 1% of the means: python -m benchmarks.evaluating"""

import argparse

import ctmc_polling as cp
from benchmarks.field import PRECISION, load_embedded_kernels
from benchmarks.processes import timed
from benchmarks.run import header, row
from ctmc_polling.model.io.gallery import gallery
from tests.support.field_models import FIELD

QUICK = 0.5  # seconds, below which a ratio says nothing


def seconds_of(call):
    """Up to the summary, or None if the call refuses."""
    try:
        result, seconds = timed(call)
        return seconds + timed(result.summary)[1], result.method
    except cp.PollingError:
        return None, None


def compared(name, model, limit):
    """The time of `evaluate` over that of the fastest method. Each other one is stopped when it can no longer win."""
    ours, chosen = seconds_of(lambda: cp.evaluate(model, PRECISION, max_time=limit))
    calls = {
        "analyze": lambda _: cp.analyze(model),
        "solve": lambda most: cp.solve(model, PRECISION, max_time=most),
        "simulate": lambda most: cp.simulate(model, 0, precision=PRECISION, max_time=most),
    }
    best, fastest = 1.5 * (ours or limit), None
    for method, call in calls.items():
        seconds, _ = seconds_of(lambda call=call, most=best: call(most))
        if seconds and seconds < best:
            best, fastest = seconds, method
    ratio = f"{ours / best:.1f}" if ours and fastest else ""
    row(
        f"`{name}`",
        f"{ours:.2f}" if ours else "none",
        chosen or "",
        f"{best:.2f}" if fastest else "none",
        fastest or "",
        ratio,
    )
    return bool(ours and ours <= max(2 * best, QUICK))


def main():
    models = {name: make() for name, make in FIELD.items()}
    models |= {f"gallery/{name}": cp.load_example(name) for name in gallery()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", default=list(models), help="all by default")
    parser.add_argument("--limit", type=float, default=20, help="seconds for `evaluate`")
    arguments = parser.parse_args()
    load_embedded_kernels()
    for method in (cp.solve, cp.simulate):
        method(cp.load_example("voice-and-data"))
    header("Model", "`evaluate`, seconds", "It chose", "Fastest method, seconds", "That is", "Ratio")
    near = [compared(name, models[name], arguments.limit) for name in arguments.names]
    print(f"\n{sum(near)} of {len(near)} took at most twice the fastest method's time, or {QUICK} s.")


if __name__ == "__main__":
    main()
