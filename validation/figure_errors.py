"""Each kind of figure's true error beside its stated one, on random models: python -m validation.figure_errors"""

import argparse
import collections
import contextlib
import dataclasses
import functools
import multiprocessing
import sys

import numpy as np

import ctmc_polling as cp
from ctmc_polling.approximation.guesses import rough_means
from ctmc_polling.approximation.region import capacities
from ctmc_polling.runtime import on_one_core
from tests.support.models import frugal
from validation import honesty

MOST_STATES = 1500  # of the first chain, so that the far larger one stays cheap
MEMORY, REFERENCE_MEMORY = "12 MB", "200 MB"
ROUNDING = 1e-11  # relative; a smaller true error says nothing of how sharp the stated one is
REFERENCE_ERROR = 1e-9
REFUSALS = cp.UnsupportedError, cp.TooLargeError, cp.ConvergenceError


def drawn(seed):
    """A model, and the arguments of `solve`. Some have a rare, long service, or a capacity far out in the tail."""
    random = np.random.default_rng([seed, 2])
    model = (honesty.varied_model if seed % 3 == 0 else honesty.FAMILIES["all"])(seed)
    first, *others = model.queues
    if (twist := random.integers(6)) == 0:
        rare, rate = 10 ** random.uniform(-12, -5), 1 / first.service.moment(1)
        service = cp.Hyperexponential([1 - rare, rare], [rate, rate / 10 ** random.uniform(0.5, 2)])
        first = dataclasses.replace(first, service=service)
    elif twist == 1:
        first = dataclasses.replace(first, capacity=int(random.integers(4, 40)))
    return cp.Model([first, *others], model.route), [1e-3, 1e-6, 1e-6, 1e-8][random.integers(4)]


def questions(result, seed, asks_all):
    """Each kind of figure, at points that suit this result. Of the costly kinds it draws one group, or takes all."""
    random = np.random.default_rng([seed, 3])
    size = len(result.model.queues)
    i = int(random.integers(size))
    at = str(random.choice(["visit_start", "visit_end", "service_start", "service_end"]))
    means = np.asarray(frugal(result).queue_lengths().mean())
    n = np.floor(means[i] * random.uniform(0, 3, 3) + random.uniform(0, 3, 3))
    z = 1 - random.uniform(0, 1, size) / (1 + means) * (1 - np.exp(1j * random.uniform(0, 2, size))) / 2
    x = (means[i] + 1) * result.model.queues[i].service.moment(1) * 10 ** random.uniform(-1, 0.5, 2)
    order, level = int(random.integers(3, 7)), 10 ** random.uniform(-12, -2)
    far = np.ceil((1 + means[i]) * random.uniform(3, 25))

    def column(table, name):
        return lambda r: getattr(r, table)().columns[name]

    def length(r, *epoch):
        return r.queue_lengths(*epoch).marginal(i)

    always = {
        "mean length": lambda r: r.queue_lengths().mean(),
        "mean wait": column("summary", "mean_wait"),
        "loss": column("summary", "loss_probability"),
        "covariance": lambda r: r.queue_lengths().cov(),
        "correlation": lambda r: r.queue_lengths().corr(),
        "variance": lambda r: r.queue_lengths().total().variance(),
        "probability": lambda r: length(r).pmf(n),
        "joint probability": lambda r: r.queue_lengths().pmf(np.floor(np.outer([0, 1, 3], means + 0.4))),
        "distribution of a count": lambda r: length(r).cdf(n),
        "PGF": lambda r: r.queue_lengths().pgf(z),
        "server's time": column("server_time", "serving"),
    }
    costly = [
        {
            "mean at an epoch": lambda r: r.queue_lengths(at, i).mean(),
            "covariance at an epoch": lambda r: r.queue_lengths(at, i).cov(),
            "distribution at an epoch": lambda r: length(r, at, i).cdf(n),
            "PGF at an epoch": lambda r: r.queue_lengths(at, i).pgf(z),
            "variance of a cycle": lambda r: r.cycle_time(i).variance(),
        },
        {
            "mean work": lambda r: r.workload().mean(),
            "covariance of work": lambda r: r.workload().cov(),
            "distribution of work": lambda r: r.workload().marginal(i).cdf(x),
        },
        {
            "spread of a wait": lambda r: r.waiting_time(i).standard_deviation(),
            "LST of a wait": lambda r: r.waiting_time(i).lst((1 + 1j) / x[0]),
            "higher moment of a wait": lambda r: r.waiting_time(i).moment(order),
        },
        {
            "higher moment of a count": lambda r: length(r).moment(order),
            "tail of a count": lambda r: length(r).ccdf(far),
            "quantile of a count": lambda r: length(r).iccdf(level),
        },
        {
            "density of a wait": lambda r: r.waiting_time(i).pdf(x),
            "tail of a wait": lambda r: r.waiting_time(i).ccdf(3 * x),
            "quantile of a wait": lambda r: r.waiting_time(i).iccdf(level),
        },
        {
            "mean sojourn": lambda r: r.sojourn_time(i).mean(),
            "sensitivity": column("sensitivity", "d_mean_length"),
        },
    ]
    return always | {
        name: ask
        for group in (costly if asks_all else [costly[random.integers(len(costly))]])
        for name, ask in group.items()
    }


def answers(result, asked):
    found = {}
    for name, question in asked.items():
        with contextlib.suppress(*REFUSALS, KeyError, AttributeError):  # a method may lack a table or a column
            found[name] = question(result)
    return found


def reference_for(solution):
    """A chain half as large again in every direction as any that the questions have grown, or more."""
    largest = solution._refiner.finest.solved
    caps, weights, total = largest.space.region
    factor = max(1.5, np.log(REFERENCE_ERROR) / np.log(min(largest.truncation_of_means, 0.01) or REFERENCE_ERROR))
    limit = (int(factor * total) + 2 * int(weights.max()), weights) if weights.any() else ()
    truncation = cp.Truncation((factor * caps + 2).astype(int), *limit)
    return cp.solve(solution.model, 1e-11, truncation, REFERENCE_MEMORY)


def compared(found, references):
    """For each kind, the largest true error over the stated one, and the stated over the true above rounding."""
    for name in found.keys() & references.keys():
        figure, reference = found[name], references[name]
        true = np.ravel(np.abs(figure - reference))
        stated = np.ravel(figure.error)
        doubt = np.ravel(reference.error)
        size = np.ravel(np.abs(reference))
        is_known = np.isfinite(true) & np.isfinite(doubt)
        is_lost = (np.isnan(figure) != np.isnan(reference)).any()
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.nan_to_num((true - doubt)[is_known] / stated[is_known]).max(initial=0)
        is_clear = is_known & (true > ROUNDING * size) & (true > 3 * doubt)
        yield name, np.inf if is_lost else float(excess), (stated[is_clear] / true[is_clear]).tolist()


def outcomes(seed, asks_all=False):
    """Rows of the method, the kind of figure, and the two ratios. Every fifth model is truncated by hand."""
    model, tol = drawn(seed)
    try:
        caps = 2 + np.log(10 / tol) / np.log1p(1 / rough_means(model))
        if np.minimum(caps, capacities(model) + 1).prod() > MOST_STATES / 3:
            return []
        solution = cp.solve(model, tol, max_memory=MEMORY)
        if solution.chain.states > MOST_STATES:
            return []
        asked = questions(solution, seed, asks_all)
        found = {"solve": answers(solution, asked)}
        if seed % 5 == 0:
            share = np.random.default_rng(seed).uniform(0.2, 0.8)
            caps = np.ceil(share * np.array(solution.chain.truncation.caps)).astype(int)
            found["by hand"] = answers(cp.solve(model, tol, cp.Truncation(caps)), asked)
        references = answers(reference_for(solution), asked)
    except (*REFUSALS, cp.UnstableError):
        return []
    with contextlib.suppress(*REFUSALS):
        analysis = cp.analyze(model)
        analysis.most_steps = 1e5
        found["analyze"] = answers(analysis, asked) if seed % 2 == 0 else {}
    return [(method, *row) for method, figures in found.items() for row in compared(figures, references)]


def _on_one_core(asks_all, seed):
    with on_one_core():
        return seed, outcomes(seed, asks_all)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000, help="how many to check; larger ones are passed over")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--all", action="store_true", help="ask every question of every model")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    worst, ratios, counts = collections.defaultdict(float), collections.defaultdict(list), collections.Counter()
    checked = 0
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        for seed, rows in pool.imap(
            functools.partial(_on_one_core, arguments.all),
            range(arguments.first, arguments.first + 10 * arguments.models),
        ):
            for method, name, excess, sharpness in rows:
                for key in (name if method == "solve" else f"all, {method}", "all"):
                    worst[key] = max(worst[key], excess)
                    ratios[key] += sharpness
                    counts[key] += 1
                if excess > 1:
                    print(f"seed {seed}, {method}: {name} is off by {excess:.3g} times its error", flush=True)
            checked += bool(rows)
            if rows and checked % 100 == 0:
                print(f"{checked} models checked", file=sys.stderr, flush=True)
            if checked == arguments.models:
                break
    print(f"{checked} models, up to seed {seed}\n")
    print("| Figure | Questions | Stated / true, median | True / stated, largest |\n|---|---|---|---|")
    for key in sorted(worst, key=str.lower):
        median = f"{np.median(ratios[key]):.0f}" if ratios[key] else "exact"
        print(f"| {key} | {counts[key]:,} | {median} | {worst[key]:.2f} |")


if __name__ == "__main__":
    main()
