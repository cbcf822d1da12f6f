"""How often the simulator's 95% intervals hold the exact value: python -m validation.coverage"""

import argparse
import collections
from collections.abc import Callable
from typing import NamedTuple

import ctmc_polling as cp
from tests.support.models import queue
from validation.wells import slowing

REFUSALS = (cp.ConvergenceError, cp.TooLargeError, cp.UnsupportedError)


def model_at(load):
    return cp.Model([queue(0.6 * load, 1.0, "gated", 0.5), queue(0.8 * load, cp.Erlang(2, 0.5), "exhaustive", 0.25)])


def saturated(capacity):
    """The server leaves a queue only when it is empty, about once in 2^capacity services."""
    return cp.Model([queue(2.0, 1.0, "exhaustive", 0.1, capacity=capacity)] * 2)


def rare_burst(onset, ending):
    """An M/M/1 queue at load 0.5 that is overloaded in a rare phase."""
    return cp.Model([queue(cp.Map([[-0.5 - onset, onset], [ending, -2 - ending]], [[0.5, 0], [0, 2]]))])


def rare_long_service(chance, mean):
    return cp.Model([queue(0.4, cp.Hyperexponential([1 - chance, chance], [1, 1 / mean]))])


def heavy_tail(shape):
    return cp.Model([queue(0.5, cp.Lomax(shape, shape - 1))])


QUESTIONS = {
    "mean length": lambda result: result.queue_lengths().mean()[0],
    "mean wait": lambda result: result.waiting_time(len(result.model.queues) - 1).mean(),
    "P(empty)": lambda result: result.queue_lengths().marginal(0).pmf(0),
    "covariance": lambda result: result.queue_lengths().cov()[0, -1],
    "mean work": lambda result: result.workload().total().mean(),
    "99% wait": lambda result: result.waiting_time(0).icdf(0.99),
    "99.999% wait": lambda result: result.waiting_time(0).icdf(0.99999),
}


class Case(NamedTuple):
    model: cp.Model
    options: dict
    runs: int
    exact_route: Callable = cp.analyze


def chain(model):
    return cp.solve(model, tol=1e-9)


CASES = {
    "load 0.5": Case(model_at(0.5), {}, 400),
    "load 0.9": Case(model_at(0.9), {}, 100),
    "M/M/1 at load 0.8": Case(cp.Model([queue(0.8)]), {}, 100),
    "load 0.5, 100 customers": Case(model_at(0.5), {"customers": 100}, 400),
    "load 0.5, 1,000 customers": Case(model_at(0.5), {"customers": 1000}, 400),
    "load 0.9, 100 customers": Case(model_at(0.9), {"customers": 100}, 100),
    "load 0.9, 10,000 customers": Case(model_at(0.9), {"customers": 10_000}, 400),
    "saturated queues": Case(saturated(6), {"customers": 200_000}, 200, chain),
    "rare burst": Case(rare_burst(2e-5, 0.05), {"customers": 200_000}, 200, chain),
    "rare long service": Case(rare_long_service(2e-5, 50), {"customers": 200_000}, 200),
    "rare slow regime": Case(
        cp.Model([queue(0.4, 1.0, slowing(22), 2.0, capacity=32)]), {"precision": 0.1}, 100, chain
    ),
    "Lomax service, shape 3.5": Case(heavy_tail(3.5), {"customers": 100_000}, 200),
}


def study(case, seeds):
    """For each question, how many intervals held the exact value, missed it, or were refused."""
    exact_result = case.exact_route(case.model)
    exact = {name: question(exact_result) for name, question in QUESTIONS.items()}
    outcomes = {name: collections.Counter() for name in QUESTIONS}
    for seed in seeds:
        try:
            simulation = cp.simulate(case.model, seed, threads=1, **case.options)
        except REFUSALS:
            simulation = None
        for name, question in QUESTIONS.items():
            outcomes[name][_outcome(question, simulation, exact[name]) if simulation else "refused"] += 1
    return outcomes


def _outcome(question, simulation, exact):
    try:
        low, high = question(simulation).interval(0.95)
    except REFUSALS:
        return "refused"
    return "held" if low <= exact <= high else "missed"


def _cell(outcomes):
    answered = outcomes["held"] + outcomes["missed"]
    if not answered:
        return "refused"
    return f"{outcomes['held'] / answered:.1%}" + (f" of {answered}" if outcomes["refused"] else "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", default=list(CASES), help="all by default")
    parser.add_argument("--runs", type=int, help="instead of each case's own number")
    arguments = parser.parse_args()
    print("| case | runs | " + " | ".join(QUESTIONS) + " |\n" + "|---" * (2 + len(QUESTIONS)) + "|")
    for name in arguments.cases:
        runs = arguments.runs or CASES[name].runs
        cells = map(_cell, study(CASES[name], range(runs)).values())
        print(f"| {name} | {runs} | " + " | ".join(cells) + " |", flush=True)
