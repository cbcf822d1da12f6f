"""The multilevel method's true error beside the reported one, on stiff chains: python -m validation.iteration"""

import argparse
import collections
import dataclasses
import functools

import numpy as np

import ctmc_polling as cp
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.markov.direct.pinned import Gth
from ctmc_polling.markov.generators import closed_classes
from ctmc_polling.markov.multilevel.solver import Multilevel
from tests.support.models import exp
from validation import honesty

TOLERANCES = 1e-2, 1e-6, 1e-10


def as_drawn(each, random):
    return each


def with_a_slow_mood(each, random):
    """Arrivals whose rate changes once in up to 1e10 of them."""
    if each.arrivals:
        return each
    rate, switching = each.arrival_rate, each.arrival_rate * 10 ** random.uniform(-10, -2)
    calm = rate * random.uniform(0.01, 0.9)
    moods = cp.Map([[-switching - calm, switching], [3 * switching, -3 * switching - rate]], [[calm, 0], [0, rate]])
    return dataclasses.replace(each, arrival_rate=None, arrivals=moods)


def with_a_fast_switchover(each, random):
    return dataclasses.replace(each, switchover=exp(each.service.mean * 10 ** random.uniform(-8, -2)))


def in_light_traffic(each, random):
    return (
        each
        if each.arrivals
        else dataclasses.replace(each, arrival_rate=each.arrival_rate * 10 ** random.uniform(-7, -1))
    )


def stiff_chain(seed):
    """Of 3,000 states or somewhat more, which LU can solve."""
    random, family = np.random.default_rng([seed, 4]), list(honesty.FAMILIES.values())[seed % 3]
    plain, change = family(seed), [as_drawn, with_a_slow_mood, with_a_fast_switchover, in_light_traffic][seed // 3 % 4]
    changed = random.integers(1, len(plain.queues) + 1)
    model = cp.Model([change(q, random) if i < changed else q for i, q in enumerate(plain.queues)], plain.route)
    for total in np.geomspace(4, 3000, 30).astype(int).tolist():
        chain = cp.build_chain(model, cp.Truncation(total=total))
        if chain.states > 3000:
            break
    return chain


def outcomes(seed):
    """For each `tol`, with the grid and without: the true error over the reported one, or None for a refusal."""
    chain = stiff_chain(seed)
    if not 3000 < chain.states < 20_000 or closed_classes(chain.generator).any():
        return
    importance = functools.partial(accuracy.importance, chain.space)
    exact = Gth(chain.generator, None, importance)
    exact.refine(0)
    if exact.error > 1e-12:
        return
    means = accuracy.mean_counts(chain.space, exact.pi)
    for grid in (accuracy.grid_of(chain.space), None):
        for tol in TOLERANCES:
            method = Multilevel(chain.generator, grid, importance)
            method.refine(tol)
            gaps = np.abs(accuracy.mean_counts(chain.space, method.pi) - means)[means > 0] / means[means > 0]
            error = max(np.abs(method.pi - exact.pi).sum(), *gaps) - exact.error
            yield grid is not None, tol, method.iterations, error / method.error if method.error <= tol else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 1000], metavar=("FIRST", "END"))
    found = collections.defaultdict(list)
    for seed in range(*parser.parse_args().seeds):
        try:
            for has_grid, tol, cycles, ratio in outcomes(seed):
                found[has_grid, tol].append((cycles, np.nan if ratio is None else ratio))
                if ratio is not None and ratio > 1:
                    print(f"seed {seed}, grid {has_grid}, tol {tol:g}: true/reported {ratio:.3g}", flush=True)
        except (cp.UnstableError, cp.ConvergenceError):
            continue
    for (has_grid, tol), pairs in found.items():
        cycles, ratios = np.transpose(pairs)
        print(
            f"grid {has_grid}, tol {tol:g}: {len(ratios)} solves, {np.isnan(ratios).sum()} stalled, "
            f"{np.mean(cycles):.1f} cycles on average; true/reported median {np.nanmedian(ratios):.3f}, "
            f"largest {np.nanmax(ratios):.3g}"
        )
