"""Compute the mean queue lengths and waits from exact formulas, where the disciplines have them."""

import argparse

import ctmc_polling as cp
from ctmc_polling.cli.options import add_file, model_of
from ctmc_polling.cli.outputs import add_outputs, report


def add_options(options: argparse.ArgumentParser) -> None:
    add_file(options)
    options.add_argument("--tol", type=float, default=1e-6, help="the largest relative error allowed (default 1e-6)")
    add_outputs(options)


def run(arguments: argparse.Namespace) -> str:
    return report(cp.analyze(model_of(arguments), arguments.tol), arguments)
