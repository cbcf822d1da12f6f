"""Right formulas and `verify` on random models: python -m validation.false_alarms"""

import argparse
import collections
import dataclasses

import numpy as np

import ctmc_polling as cp
from ctmc_polling.verification.methods import transform_method
from tests.support.models import levy
from validation import honesty

BRANCHING = ("exhaustive", "gated", "globally-gated", "binomial-gated", "binomial-exhaustive", "bernoulli-type")


def general_law(random, mean):
    laws = [cp.Deterministic(mean), cp.Gamma(0.5, mean), cp.Uniform(0, 2 * mean), cp.Lomax(6, 5 * mean)]
    return laws[random.integers(4)]


def with_general_laws(seed):
    random, queues = np.random.default_rng([seed, 2]), []
    for queue in honesty.random_model(seed, ("gated", "exhaustive", "k-limited", "globally-gated", "gated")).queues:
        order = str(random.choice(["fcfs", "lcfs", "ros", "ps", "sjf"]))
        switchover = queue.switchover and general_law(random, queue.switchover.mean)
        queues.append(
            dataclasses.replace(
                queue, service=general_law(random, queue.service.mean), switchover=switchover, order=order
            )
        )
    return cp.Model(queues)


def levy_model(seed):
    random = np.random.default_rng([seed, 3])
    size, load = random.integers(1, 4), random.uniform(0.1, 0.8) / 3
    processes = [cp.Drift(load), cp.CompoundPoisson(load, general_law(random, 1.0)), cp.GammaProcess(2 * load, 0.5)]
    inputs = [
        (process, random.dirichlet([1] * size), {"visits": [0], "switchovers": [0]} if random.random() < 0.3 else None)
        for process in processes
    ]
    disciplines = [
        "exhaustive",
        cp.PExhaustive(0.4),
        "gated",
        cp.Mixture(0.5, "gated", cp.Composition("gated", cp.PExhaustive(0.5))),
    ]
    chosen = random.integers(4, size=size)
    switchovers = [general_law(random, random.uniform(0.2, 2)) for _ in range(size)]
    return levy(
        inputs, [disciplines[k] for k in chosen], switchovers, list((chosen < 2) * random.choice([0, 0.5], size))
    )


FAMILIES = [
    lambda seed: honesty.random_model(seed, BRANCHING),
    lambda seed: honesty.random_model(seed, honesty.ALL),
    with_general_laws,
    levy_model,
    honesty.varied_model,
]


def formula_checks(model, seed):
    """The transforms, or a finer chain, against a coarse chain or else a simulation."""

    def first_of(*routes):
        for route in routes:
            try:
                return route()
            except (cp.UnsupportedError, cp.TooLargeError, cp.ConvergenceError):
                continue

    right = first_of(lambda: transform_method(model).result, lambda: cp.solve(model, 1e-10, max_memory="100 MB"))
    reference = right and first_of(
        lambda: cp.solve(model, 1e-5, max_memory="100 MB"),
        lambda: cp.simulate(model, seed, precision=0.05, max_steps=2e8),
    )
    questions = [
        (cp.check_pgf, "pgf", lambda result: result.queue_lengths()),
        (cp.check_pgf, "pgf", lambda result: result.queue_lengths("visit_end", 0)),
        (cp.check_lst, "lst", lambda result: result.workload()),
        (cp.check_lst, "lst", lambda result: result.waiting_time(0)),
        (cp.check_lst, "lst", lambda result: result.cycle_time(0)),
    ]
    for check, kind, question in questions if reference else []:
        # One call for all points is much faster than one for each, so the check runs twice.
        def checked(check=check, kind=kind, question=question):
            law, transform, points = question(reference), getattr(question(right), kind), []
            check(lambda point: points.append(point) or 2.0, law, tol=10)
            known = dict(zip(map(repr, points), transform(np.array(points, complex)), strict=True))
            return check(lambda point: known[repr(point)] if repr(point) in known else transform(point), law)

        if (outcome := first_of(checked)) is not None:
            yield outcome


def alarms(seed):
    """What failed, and how many checks of each kind had each status."""
    model = FAMILIES[seed % len(FAMILIES)](seed // len(FAMILIES))
    report, formulas = cp.verify(model, max_memory="100 MB"), list(formula_checks(model, seed))
    counts = collections.Counter(
        [*(f"cross-checks {c.status}" for c in report.checks), *(f"formulas {c.status}" for c in formulas)]
    )
    failed = [repr(check) for check in (*report.checks, *formulas) if check.status == "failed"]
    return failed or ([] if report.passed else ["nothing was checked"]), counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--models", type=int, default=200)
    arguments, totals = parser.parse_args(), collections.Counter()
    for seed in range(arguments.first, arguments.first + arguments.models):
        failed, counts = alarms(seed)
        totals += counts
        print(seed, *failed or ["no alarm"], flush=True)
    print(dict(totals))
