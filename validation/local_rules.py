"""The embedded chain against the sparse chain and the transforms, on random models: python -m validation.local_rules"""

import argparse
import collections
import functools
import multiprocessing
import time

import numpy as np

import ctmc_polling as cp
from ctmc_polling.model.scope import SPARSE_CHAIN
from ctmc_polling.runtime import on_one_core
from tests.support import local_models
from tests.support.models import frugal
from validation import figure_errors
from validation.figure_errors import REFUSALS

MEMORY = "8 GB"
USUAL_SHARE = 0.8  # of the critical load


def questions(solution, seed, asks_all):
    """Where later arrivals change a wait, it takes long to follow, so that is left to `asks_all` and two queues."""
    queues = solution.model.queues
    is_small = asks_all and len(queues) < 3 and SPARSE_CHAIN.takes(solution.model)
    followed = [i for i, queue in enumerate(queues) if is_small or queue.discipline.ignores_later_arrivals]
    queue = followed[seed % len(followed)] if followed else 0

    def column(name):
        return lambda result: result.summary().columns[name]

    asked = {
        "mean length": column("mean_length"),
        "mean wait": column("mean_wait"),
        "variance of a length": column("variance_length"),
        "99% wait": lambda result: result.waiting_time(queue).icdf(0.99),
    }
    if asks_all:
        cycle = float(solution.cycle_time(queue).mean()) * np.array([0.6, 1.3, 2.5])
        asked = figure_errors.questions(solution, seed, True) | asked
        asked["distribution of a cycle"] = lambda result: result.cycle_time(queue).cdf(cycle)
        del asked["sensitivity"]
    if len(followed) < len(queues):
        is_kept = {"mean wait": True, "99% wait": bool(followed)}
        asked = {name: ask for name, ask in asked.items() if is_kept.get(name, "wait" not in name)}
    return asked


def outcome(seed, asks_all, most_queues):
    """The share of the critical load, the questions that were refused, and each one's true error over the stated."""
    model, share, method = local_models.drawn(seed, most_queues)
    tol = [1e-3, 1e-4, 1e-4, 1e-6][seed // 5 % (4 if len(model.queues) < 3 else 3)]
    try:
        reference = local_models.reference(model, method, tol / 20)
        if method == "analyze":
            reference.most_steps = 3e6
    except (*REFUSALS, cp.UnstableError):
        return None
    try:
        solution = cp.solve(model, tol, max_memory=MEMORY, solver="tensor")
    except REFUSALS as refusal:
        return share, {"solve": str(refusal)}, []
    asked = questions(solution, seed, asks_all)
    found, refused = {}, {}
    for name, question in asked.items():
        try:
            found[name] = question(solution if name == "99% wait" else frugal(solution))
        except REFUSALS as refusal:
            refused[name] = str(refusal)
    references = figure_errors.answers(frugal(reference) if method == "analyze" else reference, asked)
    return share, refused, list(figure_errors.compared(found, references))


def _on_one_core(asks_all, most_queues, seed):
    start = time.perf_counter()
    with on_one_core():
        return seed, outcome(seed, asks_all, most_queues), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500, help="one without a reference is passed over")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--all", action="store_true", help="ask every kind of figure")
    parser.add_argument("--queues", type=int, default=12, help="the most")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--verbose", action="store_true", help="print a line for each model")
    arguments = parser.parse_args()
    worst, ratios, counts = collections.defaultdict(float), collections.defaultdict(list), collections.Counter()
    tried, refusals = collections.Counter(), collections.Counter()
    task = functools.partial(_on_one_core, arguments.all, arguments.queues)
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        for seed, found, seconds in pool.imap(task, range(arguments.first, arguments.first + 2 * arguments.models)):
            if found is None:
                continue
            share, refused, rows = found
            tried[share <= USUAL_SHARE] += 1
            refusals[share <= USUAL_SHARE] += bool(refused)
            for name, reason in refused.items():
                print(f"seed {seed}, share {share:.2f}: {name} is refused: {reason}", flush=True)
            for name, excess, sharpness in rows:
                worst[name] = max(worst[name], excess)
                ratios[name] += sharpness
                counts[name] += 1
                if excess > 1:
                    print(f"seed {seed}: {name} is off by {excess:.3g} times its error", flush=True)
            if arguments.verbose:
                print(f"seed {seed}: {seconds:.1f} s, {max((row[1] for row in rows), default=0):.2f}", flush=True)
            if tried.total() == arguments.models:
                break
    print(f"{tried.total()} models, up to seed {seed}")
    print(f"refused: {refusals[True]} of {tried[True]} up to {USUAL_SHARE} of the critical load, ", end="")
    print(f"and {refusals[False]} of {tried[False]} beyond\n")
    print("| Figure | Models | Stated / true, median | True / stated, largest |\n|---|---|---|---|")
    for name in sorted(worst, key=str.lower):
        median = f"{np.median(ratios[name]):.0f}" if ratios[name] else "exact"
        print(f"| {name} | {counts[name]:,} | {median} | {worst[name]:.2f} |")


if __name__ == "__main__":
    main()
