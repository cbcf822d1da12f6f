"""`evaluate` against each method on its own, to 1% of the means: python -m benchmarks.evaluating

With --search, a search for the most load under a limit on a percentile, against one `evaluate`.
"""

import argparse
import statistics

import ctmc_polling as cp
from benchmarks.field import PRECISION, load_embedded_kernels
from benchmarks.processes import timed
from benchmarks.run import header, row
from ctmc_polling.model.io.gallery import gallery
from tests.support.field_models import FIELD

QUICK = 0.5  # seconds, below which a ratio says nothing
LIMITS = 400, 600, 1000  # on the 99% wait of optical-16, in µs; at its own load of 0.8 that wait is 590
REPEATS = 5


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


def searches():
    """Each time is the median over the seeds."""
    model = FIELD["optical-16"]()

    def median(call):
        found = [timed(lambda seed=seed: call(seed)) for seed in range(REPEATS)]
        return [result for result, _ in found], statistics.median(seconds for _, seconds in found)

    _, means = median(lambda seed: cp.evaluate(model, seed=seed).summary())
    _, tail = median(lambda seed: cp.evaluate(model, seed=seed, quantiles=0.99).waiting_time(0).icdf(0.99).error)
    print(f"`evaluate` takes {means:.2f} s for the means of `optical-16`, and {tail:.2f} s with its 99% wait.\n")
    header("Limit", "Loads found", "Points", "Seconds", "Times the means", "Times with the 99% wait")
    for limit in LIMITS:
        question = {"load": cp.Between(0.1, 0.95)}, {"load": -1}, {"Q1.wait_p99": limit}
        found, seconds = median(lambda seed, asked=question: cp.optimize(model, *asked, method="auto", seed=seed))
        loads, points = [best.values["load"] for best in found], max(len(best.history.rows) for best in found)
        ratios = (f"{seconds / each:.1f}" for each in (means, tail))
        row(str(limit), f"{min(loads):.3f} to {max(loads):.3f}", f"up to {points}", f"{seconds:.2f}", *ratios)


def main():
    models = {name: make() for name, make in FIELD.items()}
    models |= {f"gallery/{name}": cp.load_example(name) for name in gallery()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", default=list(models), help="all by default")
    parser.add_argument("--limit", type=float, default=20, help="seconds for `evaluate`")
    parser.add_argument("--search", action="store_true", help="time the search instead")
    arguments = parser.parse_args()
    load_embedded_kernels()
    for method in (cp.solve, cp.simulate):
        method(cp.load_example("voice-and-data"))
    if arguments.search:
        searches()
        return
    header("Model", "`evaluate`, seconds", "It chose", "Fastest method, seconds", "That is", "Ratio")
    near = [compared(name, models[name], arguments.limit) for name in arguments.names]
    print(f"\n{sum(near)} of {len(near)} took at most twice the fastest method's time, or {QUICK} s.")


if __name__ == "__main__":
    main()
