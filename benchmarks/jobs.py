"""What people wait for, in names that every release has. Each job runs from the model to figures with their errors."""

import json
import sys
import time

import numpy as np

import ctmc_polling as cp
from benchmarks.processes import peak_memory


def exponential(mean):
    return cp.Exponential(mean=mean)


def station(rate, discipline, walk=0.1, law=exponential, **more):
    return cp.Queue(arrival_rate=rate, service=law(1.0), switchover=law(walk), discipline=discipline, **more)


def limited(size, share, **more):
    """Equal 3-limited queues at this share of their critical load."""
    return cp.Model([station(share / size / (1 + 0.1 / 3), cp.KLimited(3))] * size, **more)


def four_waits():
    queues = [station(0.28, cp.Bernoulli(0.5), 0.05), *(station(0.14, cp.Bernoulli(p), 0.05) for p in (0, 0.75, 0.25))]
    solution = cp.solve(cp.Model(queues), tol=1e-3)
    return [solution.waiting_time(queue).mean() for queue in range(4)]


def percentiles():
    solution = cp.solve(cp.Model([station(rate, cp.KLimited(3)) for rate in (0.3, 0.25, 0.2)]))
    return [solution.waiting_time(queue).icdf(0.99) for queue in range(3)]


def heavy_load():
    return list(cp.solve(cp.Model([station(0.475, cp.KLimited(3))] * 2), tol=1e-3).queue_lengths().mean())


def far_quantile():
    return [cp.analyze(cp.Model([station(0.05, "gated", law=cp.Deterministic)] * 16)).waiting_time(0).icdf(0.9999)]


def other_orders():
    analysis = cp.analyze(cp.Model([station(0.35, "gated", order="sjf"), station(0.35, "gated", order="ps")]))
    return [analysis.sojourn_time(queue).icdf(0.99) for queue in range(2)]


def wide_means():
    rates = 0.9 * np.arange(1, 401) / np.arange(1, 401).sum()
    analysis = cp.analyze(cp.Model([station(rate, "exhaustive", 0.01) for rate in rates.tolist()]))
    return [analysis.waiting_time(queue).mean() for queue in range(400)]


def sweep():
    grid = {"data.discipline.k": list(range(1, 9)), "load": [0.5, 0.6, 0.7, 0.75]}
    rows = cp.sweep(cp.load_example("voice-and-data"), grid, quantiles=[0.99]).to_dict()["rows"]
    return [(row["wait_p99"], row["wait_p99_error"]) for row in rows if row["status"] == "ok"]


def transient():
    course = cp.transient(cp.Model([station(rate, cp.KLimited(2)) for rate in (0.3, 0.25, 0.2)]), [10, 50, 200])
    return list(course.mean().ravel())


def verify():
    return [cp.verify(cp.load_example(name)).passed for name in ("voice-and-data", "branching", "polling-table")]


def solved(model, tol, memory):
    """Nothing if it is refused as too large."""
    try:
        return list(cp.solve(model, tol, max_memory=memory).queue_lengths().mean())
    except cp.TooLargeError:
        return []


EVERYDAY = [four_waits, percentiles, heavy_load, far_quantile, other_orders, wide_means, sweep, transient, verify]
HEAVY = {
    "two queues at 0.99, within 3 GB": lambda: solved(limited(2, 0.99), 1e-6, "3 GB"),
    "three at 0.97 to 1e-4, within 8 GB": lambda: solved(limited(3, 0.97), 1e-4, "8 GB"),
}
TOO_LARGE = {
    "two queues at 0.9999": lambda: solved(limited(2, 0.9999), 1e-6, "3 GB"),
    "three at 0.999": lambda: solved(limited(3, 0.999), 1e-6, "3 GB"),
    "three at 0.95 on a random route": lambda: solved(
        limited(3, 0.95, route=cp.Random([[1 / 3] * 3] * 3)), 1e-6, "3 GB"
    ),
    "four at 0.8 on a random route": lambda: solved(limited(4, 0.8, route=cp.Random([[1 / 4] * 4] * 4)), 1e-6, "3 GB"),
    "three under a global gate at 0.8": lambda: solved(
        cp.Model([station(0.8 / 3, "globally-gated")] * 3), 1e-6, "3 GB"
    ),
}
JOBS = {job.__name__: job for job in EVERYDAY} | HEAVY | TOO_LARGE


def main(name):
    cp.solve(cp.load_example("voice-and-data")).waiting_time(0).icdf(0.5)
    for _ in range(1 if name in HEAVY else 2):  # the first run loads the job's own kernels
        start = time.perf_counter()
        figures = JOBS[name]()
        seconds = time.perf_counter() - start
    pairs = [each if isinstance(each, tuple) else (each, getattr(each, "error", 0.0)) for each in figures]
    print(json.dumps({"seconds": seconds, "peak": peak_memory(), "figures": np.array(pairs, float).tolist()}))


if __name__ == "__main__":
    main(sys.argv[1])
