"""How often the simulator's 95% intervals hold the exact value: python -m validation.coverage"""

import argparse
import collections
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import ctmc_polling as cp
from tests.support.field_models import FIELD, FIXED, FRAMES, on_off
from tests.support.models import exp, queue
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


def shielded(chance, mean):
    """A rare long service that a small buffer and preemption keep from doing what the controls expect of it."""
    service = cp.Hyperexponential([1 - chance, chance], [1, 1 / mean])
    timed = cp.TimeLimited(exp(3))
    return cp.Model([queue(0.3, service, timed, 0.3, capacity=4), queue(0.4, 1.0, "exhaustive", 0.3)])


def lost_burst(onset, ending):
    """Nearly all of a rare burst is lost."""
    return cp.Model([dataclasses.replace(rare_burst(onset, ending).queues[0], capacity=12)])


FEATURES = {
    "slots and budgets": cp.Model(
        [
            queue(cp.PerSlot([0.85, 0.1, 0.05]), cp.Discrete([1, 3], [0.7, 0.3]), cp.DeficitRoundRobin(3), FIXED(1)),
            queue(0.15, FIXED(2), cp.WorkLimited(6), FIXED(1)),
        ],
        slot=1,
    ),
    "classes and batch service": cp.Model(
        [
            cp.Queue(
                classes=[cp.CustomerClass("high", 0.3, exp(0.5)), cp.CustomerClass("low", 0.2, exp(1.5))],
                discipline=cp.KLimited(4),
                switchover=exp(0.2),
            ),
            queue(0.4, 1.0, cp.KLimited(1), 0.2, service_batch=3, capacity=8),
        ]
    ),
    "sources and patience": cp.Model(
        [queue(cp.FiniteSource(8, 0.05), 1.0, "gated", 0.3), queue(0.5, 1.0, cp.KLimited(3), 0.3, patience=exp(20))]
    ),
    "routing and set-ups": cp.Model(
        [
            queue(0.3, 1.0, "gated", 0.2, routing={1: 0.6}, setup=exp(0.5)),
            queue(cp.Batch(0.05, [1, 3], [0.5, 0.5]), 1.2, "exhaustive", 0.2, routing={0: 0.2}),
        ]
    ),
    "longest queue": cp.Model([queue(0.23, 1.0, cp.KLimited(1), 0.1)] * 3, cp.LongestQueue()),
    "bursts": cp.Model([queue(on_off(0.08, 30, 90), FRAMES, cp.KLimited(10, gated=True), FIXED(1))] * 3),
    "renewal arrivals": cp.Model(
        [queue(cp.Renewal(cp.Erlang(3, 2.5)), 1.0, "exhaustive", 0.3), queue(0.35, 1.0, cp.Bernoulli(0.7), 0.3)]
    ),
    "lognormal services": cp.Model([queue(0.25, cp.Lognormal(1, 1.5), "gated", cp.Uniform(0, 1))] * 3),
    "circling": cp.Model([queue(0.1, 1.0, "exhaustive", 1e-5), queue(0.4, 1.0, "gated", cp.Uniform(0, 1e-5))]),
}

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
    questions: tuple = tuple(QUESTIONS)


def chain(model):
    return cp.solve(model, tol=1e-9)


def formulas_or_solver(model):
    """Its error is at most a tenth of any interval's here."""
    try:
        return cp.analyze(model)
    except cp.UnsupportedError:
        return cp.solve(model, tol=1e-4)


SHORT, LONG = {"precision": 0.02}, {"precision": 0.003}  # a given precision makes the shortest runs
LENGTHS = "mean length", "mean wait", "P(empty)"
QUICK_TAILS = "token-timer", "full-switch", "fixed-light", "relay", "gated-32", "exhaustive-12", "optical-16"
UNSOLVED = "optical-bursty", "limited-200"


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
    "Lomax service, shape 7.5": Case(heavy_tail(7.5), SHORT, 200),
    "load 0.9, precision 0.02": Case(model_at(0.9), SHORT, 200),
    "load 0.5, precision 0.003": Case(model_at(0.5), LONG, 200),
    "a buffer that is hardly reached": Case(cp.Model([queue(0.8, capacity=38)]), SHORT, 200, chain),
    "a shielded long service": Case(shielded(5e-6, 300), {"customers": 200_000}, 200, chain, LENGTHS),
    "a lost burst": Case(lost_burst(4e-6, 0.02), {"customers": 200_000}, 200, chain, LENGTHS),
    **{name: Case(model, SHORT, 100, formulas_or_solver, (*LENGTHS, "99% wait")) for name, model in FEATURES.items()},
    **{
        f"`{name}`": Case(make(), SHORT, 100, formulas_or_solver, LENGTHS + ("99% wait",) * (name in QUICK_TAILS))
        for name, make in FIELD.items()
        if name not in UNSOLVED
    },
}


def study(case, seeds):
    """For each question, how many intervals held the exact value, missed it, or were refused."""
    exact_result = case.exact_route(case.model)
    exact = {name: QUESTIONS[name](exact_result) for name in case.questions}
    outcomes = {name: collections.Counter() for name in QUESTIONS}
    for seed in seeds:
        try:
            simulation = cp.simulate(case.model, seed, threads=1, **case.options)
        except REFUSALS:
            simulation = None
        for name in case.questions:
            outcomes[name][_outcome(QUESTIONS[name], simulation, exact[name]) if simulation else "refused"] += 1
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
        return "refused" if outcomes else ""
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
