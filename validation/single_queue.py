"""Do the figures of M/G/1 queues with rare long services or heavy tails lie within their errors?

    python -m validation.single_queue --models 200

The exact laws come from the recursion at departures, which shares no code with any method.
"""

import argparse
import math

import numpy as np

import ctmc_polling as cp
from tests.support.closed_forms import mg1_lengths

LONGEST = 1500  # of the exact law of an unbounded queue


def drawn(seed):
    """The arrival rate, the service and the capacity."""
    random = np.random.default_rng([seed, 23])
    long, rarity = 10 ** random.uniform(1, 2.6), 10 ** -random.uniform(2.5, 14)
    service = [
        cp.Discrete([1, long], [1 - rarity, rarity]),
        cp.Discrete([0.3, 1, long], [0.5, 0.5 - rarity, rarity]),
        cp.Lognormal(1, 10 ** random.uniform(-0.7, 0.7)),
        cp.Weibull(random.uniform(0.45, 1.5), 1),
    ][seed % 4]
    capacity = None if random.random() < 0.6 else int(random.integers(5, 300))
    return 10 ** random.uniform(-1.8, -0.2) / service.moment(1), service, capacity


def excesses(seed, method="solve"):
    """The true error over the stated one, for each figure that is not refused."""
    rate, service, capacity = drawn(seed)
    model = cp.Model([cp.Queue(arrival_rate=rate, service=service, discipline="exhaustive", capacity=capacity)])
    exact = mg1_lengths(rate, service, capacity or LONGEST)
    counts = np.arange(len(exact), dtype=float)
    result = cp.solve(model, 1e-5, max_memory="1 GB") if method == "solve" else cp.analyze(model)
    law = result.queue_lengths().marginal(0)
    asked = {f"ccdf({n})": (lambda n=n: law.ccdf(n), exact[n + 1 :].sum()) for n in (3, 12, 40, 150)}
    asked |= {f"pmf({n})": (lambda n=n: law.pmf(n), exact[n : n + 1].sum()) for n in (0, 20, 100)}
    if capacity:
        asked["loss"] = lambda: result.summary().columns["loss_probability"][0], exact[-1]
    for order in (1, 2, 4):
        if capacity or exact[-100:].sum() * LONGEST**order < 1e-9:
            asked[f"moment({order})"] = lambda order=order: law.moment(order), exact @ counts**order
    cut = 0.0 if capacity else 100 * exact[-1]  # what the exact law of an unbounded queue may lack
    found = {}
    for name, (ask, value) in asked.items():
        try:
            figure = ask()
        except (cp.ConvergenceError, cp.TooLargeError):
            continue
        found[name] = abs(figure - value) / (figure.error + 1e-9 * value + cut + math.ulp(0))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--method", choices=["solve", "analyze"], default="solve")
    arguments = parser.parse_args()
    figures = outside = refused = 0
    for seed in range(arguments.first, arguments.first + arguments.models):
        try:
            found = excesses(seed, arguments.method)
        except (cp.ConvergenceError, cp.TooLargeError, cp.UnsupportedError):
            refused += 1
            continue
        wrong = {name: f"{excess:.3g}" for name, excess in found.items() if not excess <= 1}
        figures, outside = figures + len(found), outside + len(wrong)
        if wrong:
            print(seed, *drawn(seed), wrong, flush=True)
    print(f"{arguments.models} models, {refused} refused; {figures} figures, {outside} outside their error")


if __name__ == "__main__":
    main()
