"""Random models, and their true error beside the reported one. `python -m validation.honesty` runs the full study."""

import argparse
import collections
import dataclasses
import time

import numpy as np

import ctmc_polling as cp
from ctmc_polling.model.stability import check_stability
from tests.support import closed_forms
from tests.support.models import column, exp, queue

BASIC = ("exhaustive", "gated", "k-limited", "residing")
ALL = (
    *BASIC,
    "globally-gated",
    "binomial-gated",
    "binomial-exhaustive",
    "bernoulli-type",
    "gated k-limited",
    "bernoulli",
    "decrementing",
    "time-limited",
    "non-preemptive",
)


def random_model(seed, kinds):
    """One to three queues, with times over four orders of magnitude, at 5% to 95% of the critical load."""
    random = np.random.default_rng(seed)
    size, spread, is_basic = random.choice([1, 2, 2, 2, 2, 3]), random.choice([0.5, 1, 2]), kinds == BASIC

    def law():
        mean, shape = 10 ** random.uniform(-spread, spread), random.integers(8)
        return exp(mean) if is_basic or shape > 1 else cp.TwoMoment(mean, [0.5, 4.0][shape])

    def discipline(kind):
        k, p = int(random.choice([1, 1, 2, 4])), random.uniform(0.2, 0.9)
        return {
            "k-limited": cp.KLimited(k),
            "gated k-limited": cp.KLimited(k, gated=True),
            "residing": cp.Residing(law()),
            "time-limited": cp.TimeLimited(law()),
            "non-preemptive": cp.TimeLimited(law(), preemptive=False),
        }.get(kind) or ({"kind": kind, "p": p} if kind.startswith(("bi", "be")) else kind)

    first = kinds[seed % len(kinds)]
    others = [kind for kind in kinds if kind != "globally-gated"]
    mixed = first != "globally-gated" and random.random() < 0.5
    chosen = [first, *(str(random.choice(others)) if mixed else first for _ in range(size - 1))]
    switches = random.random() < 0.75
    queues = []
    for kind in chosen:
        service = law()
        rate = 10 ** random.uniform(-2, 0) / service.mean
        queues.append(queue(rate, service, discipline(kind), law() if switches else None))

    def scaled(factor):
        return cp.Model([dataclasses.replace(q, arrival_rate=q.arrival_rate * factor) for q in queues])

    low, high = 1e-9, 1e3
    for _ in range(25):
        middle = (low * high) ** 0.5
        try:
            check_stability(scaled(middle))
            low = middle
        except cp.UnstableError:
            high = middle
    return scaled(low * (0.95 if random.random() < 0.1 else random.uniform(0.05, 0.95)))


def varied_model(seed):
    """Such a model with other arrival processes, capacities and routes, mostly at a lower load."""
    random, plain = np.random.default_rng([seed, 1]), random_model(seed, ALL)
    size, queues = len(plain.queues), []
    for each in plain.queues:
        rate, switching = each.arrival_rate, each.arrival_rate * 10 ** random.uniform(-1.5, 1)
        bursts = cp.Map([[-switching, switching], [2 * switching, -2 * switching - 2 * rate]], [[0, 0], [0, 2 * rate]])
        arrivals = [cp.ByPosition(*rate * 10 ** random.uniform(-3, 0, (2, size))), bursts, None][random.integers(3)]
        each = dataclasses.replace(each, arrival_rate=None, arrivals=arrivals) if arrivals else each
        queues.append(dataclasses.replace(each, capacity=[None, None, 3][random.integers(3)]))
    route = [cp.Cyclic(), cp.Table([*range(size), 0]), cp.Random(random.dirichlet([3] * size, size))]
    return cp.Model(queues, route[random.integers(3)])


FAMILIES = {
    "basic": lambda seed: random_model(seed, BASIC),
    "all": lambda seed: random_model(seed, ALL),
    "varied": varied_model,
}


def relative_gap(found, true):
    return float(np.max(np.abs(np.subtract(found, true)) / np.abs(true)))


def closed_form_errors(solution):
    model, law = solution.model, solution.queue_lengths()
    if model.route != cp.Cyclic() or any(q.arrivals or q.capacity for q in model.queues):
        return {}
    laws = [law for q in model.queues for law in (q.service, q.switchover, getattr(q.discipline, "time", None)) if law]
    is_exponential = all(isinstance(law, cp.Exponential) for law in laws)
    errors = {}
    if conservation := closed_forms.conservation_law(model):
        weights, value = conservation
        errors["conservation law"] = relative_gap(weights @ column(solution.summary(), "mean_wait"), value)
    if is_exponential and all(isinstance(q.discipline, cp.Residing) for q in model.queues):
        means = [closed_forms.residing_mean(model, i) for i in range(len(model.queues))]
        errors["residing means"] = relative_gap(law.mean(), means)
    only = model.queues[0]
    if is_exponential and len(model.queues) == 1 and only.discipline == cp.Exhaustive():
        found, vacation = law.to_array(), closed_forms.moments(only.switchover)[0]
        true = closed_forms.vacation_pmf(only.arrival_rate, only.service.mean, vacation, len(found))
        errors["vacation law"] = float(np.maximum(found - true, 0).sum())
    return errors


def errors_against(solution, reference):
    found, true = solution.queue_lengths(), reference.queue_lengths()
    points, masses = zip(*found.most_likely(solution.chain.states), strict=True)
    waits = [column(each.summary(), "mean_wait") for each in (solution, reference)]
    return {
        "total variation": float(np.maximum(masses - true.pmf(np.array(points)), 0).sum()),
        "mean lengths": relative_gap(found.mean(), true.mean()),
        "mean waits": relative_gap(*waits),
    }


def true_errors(solution, tol, memory):
    """By closed forms, and against a truncation that is half as large again in every direction."""
    used = solution.chain.truncation
    total = used.total and int(1.5 * used.total + 3 * max(used.weights or [1]))
    larger = cp.Truncation([int(1.5 * cap) + 3 for cap in used.caps], total, used.weights)
    errors = closed_form_errors(solution)
    try:
        reference = cp.solve(solution.model, max(tol / 1000, 1e-11), larger, memory)
    except cp.TooLargeError:
        return errors
    # The reference's own iteration error is no error of the solution.
    gaps = errors_against(solution, reference)
    return errors | {name: max(gap - reference.solver.error, 0.0) for name, gap in gaps.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 200], metavar=("FIRST", "END"))
    parser.add_argument("--family", choices=FAMILIES, default="basic")
    parser.add_argument("--memory", type=float, default=5e8, help="bytes for a solve; its reference gets 8 times that")
    arguments = parser.parse_args()
    for tol in (1e-4, 1e-8):
        ratios, estimated, unchecked, refused = [], [0.0], 0, collections.Counter()
        for seed in range(*arguments.seeds):
            model, start = FAMILIES[arguments.family](seed), time.perf_counter()
            try:
                solution = cp.solve(model, tol, max_memory=arguments.memory, solver="sparse")
            except (cp.TooLargeError, cp.UnstableError) as refusal:
                refused[type(refusal).__name__] += 1
                print(f"seed {seed}: {type(refusal).__name__}", flush=True)
                continue
            seconds, errors = time.perf_counter() - start, true_errors(solution, tol, 8 * arguments.memory)
            assert solution.error.estimate <= tol
            unchecked += not errors
            ratios += [max(errors.values()) / solution.error.estimate] if errors else []
            estimated += ratios[-1:] if errors and not solution.error.certified else []
            ratio = f"{ratios[-1]:.3f}" if errors else "unknown"
            size = f"{solution.chain.states} states in {seconds:.1f} s"
            print(f"seed {seed}: {size}, error {solution.error}, true/reported {ratio}", flush=True)
        print(
            f"tol {tol:g}: {len(ratios)} checked, {unchecked} without a reference, refused {dict(refused)}; "
            f"true/reported median {np.median(ratios):.3f}, largest {max(ratios):.3f}, "
            f"largest estimated {max(estimated):.3f}"
        )


if __name__ == "__main__":
    main()
