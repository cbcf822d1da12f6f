"""Compute the mean queue lengths and waits by whichever method is fastest."""

import argparse

import ctmc_polling as cp
from ctmc_polling.cli.limits import add_max_time, shown_in_time
from ctmc_polling.cli.options import add_file, model_of
from ctmc_polling.cli.outputs import add_outputs, levels_of, report


def add_options(options: argparse.ArgumentParser) -> None:
    add_file(options)
    options.add_argument(
        "--precision", type=float, default=0.01, help="the largest relative error of a mean (default 0.01)"
    )
    options.add_argument("--seed", type=int, default=0, help="for a simulation (default 0)")
    add_max_time(options)
    add_outputs(options)


def run(arguments: argparse.Namespace) -> tuple[str, int]:
    model, levels = model_of(arguments), levels_of(arguments)
    return shown_in_time(
        arguments, lambda: cp.evaluate(model, arguments.precision, seed=arguments.seed, quantiles=levels), report
    )
