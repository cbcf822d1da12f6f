"""How often the simulator's 95% intervals hold the exact value: python -m tests.coverage"""

import argparse

import numpy as np

import ctmc_polling as cp
from tests.models import queue


def model_at(load):
    return cp.Model([queue(0.6 * load, 1.0, "gated", 0.5), queue(0.8 * load, cp.Erlang(2, 0.5), "exhaustive", 0.25)])


QUESTIONS = {
    "mean length": lambda result: result.queue_lengths().mean()[0],
    "mean wait": lambda result: result.waiting_time(1).mean(),
    "P(empty)": lambda result: result.queue_lengths().pmf([0, 0]),
    "covariance": lambda result: result.queue_lengths().cov()[0, 1],
    "mean work": lambda result: result.workload().total().mean(),
    "99% wait": lambda result: result.waiting_time(0).icdf(0.99),
}


def study(load, seeds, **options):
    model = model_at(load)
    exact = {name: question(cp.analyze(model)) for name, question in QUESTIONS.items()}
    hits = {name: [] for name in QUESTIONS}
    for seed in seeds:
        simulation = cp.simulate(model, seed, **options)
        for name, question in QUESTIONS.items():
            estimate = question(simulation)
            hits[name].append(estimate.low <= exact[name] <= estimate.high)
    return {name: float(np.mean(found)) for name, found in hits.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400)
    print("| load | " + " | ".join(QUESTIONS) + " |\n" + "|---" * (1 + len(QUESTIONS)) + "|")
    for load in (0.5, 0.9):
        shares = study(load, range(parser.parse_args().seeds))
        print(f"| {load} | " + " | ".join(f"{share:.1%}" for share in shares.values()) + " |", flush=True)
