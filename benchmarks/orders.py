"""The search for the best order of products, against one `analyze` of the means: python -m benchmarks.orders"""

import dataclasses
import itertools
import statistics

import ctmc_polling as cp
from benchmarks.processes import timed
from benchmarks.run import header, row
from tests.support.product_models import products

KINDS = "any", "places", "quarters", "families", "nearly equal"
SEEDS = range(3)


def mean_wait(model):
    return cp.analyze(model).summary().totals[-1]["mean_wait"]


def best_order(model):
    return cp.optimize(model, {"route": cp.Orders()}, {"all.mean_wait": 1})


def searched(size, kind, seed):
    """The points, the seconds, and those over the seconds of one analysis."""
    model, _ = products(size, kind, seed)
    one = statistics.median(timed(lambda: mean_wait(model))[1] for _ in range(9))
    best, seconds = timed(lambda: best_order(model))
    return len(best.history.rows), seconds, seconds / one


def excess(size, kind):
    """Of the cost that is found over the least of all orders, as a share."""
    model, _ = products(size, kind)
    tables = (cp.Table([model.names[0], *rest]) for rest in itertools.permutations(model.names[1:]))
    return float(best_order(model).cost) / min(mean_wait(dataclasses.replace(model, route=each)) for each in tables) - 1


def main():
    best_order(products(3)[0])
    header("Set-up times", "Products", "Points", "Seconds", "Times one `analyze`")
    for kind, size in itertools.product(KINDS, (10, 12)):
        points, seconds, ratios = map(max, zip(*(searched(size, kind, seed) for seed in SEEDS), strict=True))
        row(kind, str(size), str(points), f"{seconds:.2f}", f"{ratios:.0f}")
    print(f"\nOn 7 products the cost exceeds the least of all orders by {max(excess(7, kind) for kind in KINDS):.0e}.")


if __name__ == "__main__":
    main()
