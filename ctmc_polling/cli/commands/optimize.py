"""Find the parameter values that minimise a cost, such as a mean wait, within limits on other figures."""

import argparse
import json
import sys
from collections.abc import Sequence

import ctmc_polling as cp
from ctmc_polling.cli.limits import add_max_time
from ctmc_polling.cli.options import INTERRUPTED, NOT_SOLVED, add_file, model_of
from ctmc_polling.cli.values import client, varied
from ctmc_polling.runtime import validation


def add_options(options: argparse.ArgumentParser) -> None:
    add_file(options)
    options.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="a parameter and its values: a list such as capacity=4,8, whole numbers such as Q1.discipline.k=1..20, "
        "an interval such as load=0.1:0.9, route=orders for all orders of visiting each queue once, or "
        "'route=tables(5)' for all polling tables of up to 5 visits; may be repeated",
    )
    for verb, what in (("minimize", "add to"), ("maximize", "subtract from")):
        options.add_argument(
            f"--{verb}",
            action="append",
            default=[],
            metavar="FIGURE[=WEIGHT]",
            help=f"a figure such as Q1.mean_wait, or a varied parameter, to {what} the cost; may be repeated",
        )
    options.add_argument(
        "--limit",
        action="append",
        default=[],
        metavar="FIGURE=MOST",
        help="an upper limit on a figure, such as Q2.wait_p99=30 for the 99th percentile of a wait; may be repeated",
    )
    options.add_argument(
        "--method",
        help="solve (the default), analyze, simulate, or auto for the fastest at each point (the default for orders)",
    )
    options.add_argument("--tol", type=float, help="the largest relative error at the best point (default 1e-6)")
    options.add_argument(
        "--max-memory", metavar="SIZE", help="the memory limit, such as 2GB (default: 80%% of what is free)"
    )
    add_max_time(options)
    options.add_argument("--seed", type=int, default=0, help="the seed for starting points and simulations (default 0)")
    options.add_argument("--csv", metavar="FILE", help="write every point that was tried as CSV, even after Ctrl-C")
    options.add_argument("--output", metavar="FILE", help="write the best model as a model file in JSON")
    options.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def run(arguments: argparse.Namespace) -> tuple[str, int]:
    from ctmc_polling.runtime.files import write_text
    from ctmc_polling.searches.optimizing import Optimum

    model = model_of(arguments)
    weights = _figures("--minimize", arguments.minimize, list(model.members), 1.0)
    gains = _figures("--maximize", arguments.maximize, list(model.members), 1.0)
    if not (weights or gains) or weights.keys() & gains.keys():
        raise cp.ModelError("name at least one figure with --minimize or --maximize, and none with both.")
    with client(arguments.scheduler) as executor:
        try:
            best = cp.optimize(
                model,
                varied(arguments.vary, list(model.members), is_search=True),
                weights | {name: -gain for name, gain in gains.items()},
                _figures("--limit", arguments.limit, list(model.members), None),
                method=arguments.method,
                tol=arguments.tol,
                max_memory=arguments.max_memory,
                executor=executor,
                seed=arguments.seed,
                max_time=arguments.max_time,
            )
            status = INTERRUPTED if best.optimality == "interrupted" else 0
        except (cp.InfeasibleError, cp.TimeLimitError, KeyboardInterrupt) as end:
            if arguments.csv is not None and (history := getattr(end, "history", None)) and history.rows:
                history.to_csv(arguments.csv)
            if not (isinstance(end, cp.TimeLimitError) and isinstance(end.best, Optimum)):
                raise
            print(f"ctmc-polling: {end.reason} This is the best of them.", file=sys.stderr)
            best, status = end.best, NOT_SOLVED
    if arguments.csv is not None:
        best.history.to_csv(arguments.csv)
    if arguments.output is not None:
        write_text(arguments.output, json.dumps(best.model.to_dict(), allow_nan=False) + "\n")
    text = json.dumps(best.to_dict(), allow_nan=False) if arguments.json else str(best)
    return text, status


def _figures(option: str, texts: Sequence[str], names: Sequence[str], default: float | None) -> dict[str, float]:
    from ctmc_polling.model.varying.changes import queue_prefix

    found = {}
    for text in texts:
        queue = queue_prefix(names, text)
        figure, equals, number = text[len(queue) :].partition("=")
        name = queue + figure.removesuffix("<" * (default is None)).strip()
        with validation.within(f"{option} {text[:80]}"):
            if name in found:
                raise cp.ModelError("this figure is named twice. Keep one.")
            if default is None and not equals:
                raise cp.ModelError("write a figure, an equals sign and the most that it may be, as in Q1.wait_p99=30.")
            found[name] = validation.real("the number", number if equals else default)
    return found
