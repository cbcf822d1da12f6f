"""optimize against the full sweep of a 20 x 20 grid of limits: python -m benchmarks.search"""

import time

import numpy as np

import ctmc_polling as cp

LIMITS = range(1, 21)
# The weights of the two mean waits, and the most for the second.
PROBLEMS = [((1, 3), None), ((3, 1), None), ((1, 1), None), ((1, 0), 6), ((1, 0.2), 4)]


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def main():
    service, walk = cp.Exponential(mean=1), cp.Exponential(mean=0.5)
    queues = [
        cp.Queue(arrival_rate=r, service=service, switchover=walk, discipline=cp.KLimited(9)) for r in (0.45, 0.3)
    ]
    model = cp.Model(queues)
    cp.solve(model)  # loads the kernels
    grid = {"Q1.discipline.k": LIMITS, "Q2.discipline.k": LIMITS}
    table, sweeping = timed(cp.sweep, model, grid)
    waits = np.array([row["mean_wait"] for row in table.rows]).reshape(len(LIMITS), len(LIMITS), 2)
    print(f"The sweep takes {sweeping:.1f} s.\n")
    print("| Weights | Limit | Best k | The sweep's | Points | Share of its time |\n|---|---|---|---|---|---|")
    for weights, most in PROBLEMS:
        costs = np.where(waits[..., 1] <= (most or np.inf), waits @ weights, np.inf)
        truth = [LIMITS[k] for k in np.unravel_index(costs.argmin(), costs.shape)]
        minimize = {"Q1.mean_wait": weights[0], "Q2.mean_wait": weights[1]}
        best, seconds = timed(cp.optimize, model, grid, minimize, most and {"Q2.mean_wait": most})
        cells = weights, most or "none", list(best.values.values()), truth, len(best.history.rows)
        print(f"| {' | '.join(map(str, cells))} | {seconds / sweeping:.2f} |")


if __name__ == "__main__":
    main()
