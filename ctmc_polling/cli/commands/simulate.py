"""Estimate a model's means by simulation, with confidence intervals."""

import argparse

import ctmc_polling as cp
from ctmc_polling.cli.limits import add_max_time, shown_in_time
from ctmc_polling.cli.options import add_file, model_of
from ctmc_polling.cli.outputs import add_outputs, levels_of, report


def add_options(options: argparse.ArgumentParser) -> None:
    add_file(options)
    options.add_argument("--seed", type=int, help="repeat an earlier run (default: a new seed, which is printed)")
    length = options.add_mutually_exclusive_group()
    length.add_argument(
        "--precision",
        type=float,
        help="run until each mean's 95%% interval reaches this share of it to either side (default 0.02)",
    )
    length.add_argument("--customers", type=float, metavar="N", help="instead, simulate about this many customers")
    length.add_argument("--time", type=float, help="instead, simulate this much of the model's time")
    options.add_argument(
        "--max-steps",
        type=float,
        default=1e10,
        metavar="N",
        help="refuse a run that needs more steps of the event loop (default 1e10)",
    )
    options.add_argument("--threads", type=int, metavar="N", help="the number of threads (default: one for each core)")
    add_max_time(options)
    add_outputs(options)


def run(arguments: argparse.Namespace) -> tuple[str, int]:
    model = model_of(arguments)
    options = {name: getattr(arguments, name) for name in ("precision", "customers", "time", "max_steps", "threads")}
    options["quantiles"] = levels_of(arguments)
    return shown_in_time(arguments, lambda: cp.simulate(model, arguments.seed, **options), report)
