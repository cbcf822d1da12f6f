"""All methods against each other, on models that mix the features: python -m validation.features"""

import argparse
import collections
import functools
import itertools
import multiprocessing
import time

from ctmc_polling.runtime import on_one_core
from tests.support import mixed_models, service_models

DRAWS = {"customers": mixed_models.drawn, "service": service_models.drawn}


def outcome(kind, seed):
    start = time.perf_counter()
    with on_one_core():
        found = mixed_models.answers(seed, draw=DRAWS[kind])
    gaps = {pair: mixed_models.gaps(*(found[name] for name in pair)) for pair in itertools.combinations(found, 2)}
    return seed, list(found), gaps, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=DRAWS, default="customers", help="which features are mixed")
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--verbose", action="store_true", help="print a line for each model")
    arguments = parser.parse_args()
    models, compared, apart = collections.Counter(), collections.Counter(), collections.Counter()
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        for seed, methods, gaps, seconds in pool.imap(
            functools.partial(outcome, arguments.kind), range(arguments.first, arguments.first + arguments.models)
        ):
            for pair, found in gaps.items():
                models[pair] += 1
                compared[pair] += len(found)
                if wrong := {name: round(gap, 2) for name, gap in found.items() if gap > 1}:
                    apart[pair] += len(wrong)
                    print(f"seed {seed}: {' and '.join(pair)} are apart by these multiples of their errors: {wrong}")
            if arguments.verbose:
                print(f"seed {seed}: {seconds:.1f} s, {', '.join(methods)}", flush=True)
    print("| Methods | Models | Figures | Further apart than their errors |\n|---|---|---|---|")
    for pair in sorted(models):
        print(f"| {', '.join(pair)} | {models[pair]} | {compared[pair]:,} | {apart[pair]} |")


if __name__ == "__main__":
    main()
