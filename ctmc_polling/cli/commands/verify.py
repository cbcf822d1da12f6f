"""Solve a model by every method that takes it, and check that their results agree."""

import argparse
import json

import ctmc_polling as cp
from ctmc_polling.cli.options import CHECK_FAILED, NOT_SOLVED, add_file, model_of


def add_options(options: argparse.ArgumentParser) -> None:
    add_file(options)
    options.add_argument("--tol", type=float, default=1e-8, help="the tolerance of the Markov chain (default 1e-8)")
    options.add_argument("--seed", type=int, default=0, help="the seed of the simulation (default 0)")
    options.add_argument(
        "--max-memory", metavar="SIZE", default="1GB", help="the memory limit of the Markov chain (default 1GB)"
    )


def run(arguments: argparse.Namespace) -> tuple[str, int]:
    model = model_of(arguments)
    report = cp.verify(model, arguments.tol, arguments.seed, arguments.max_memory)
    has_failed = any(check.status == "failed" for check in report.checks)
    text = json.dumps(report.to_dict(), allow_nan=False) if arguments.json else str(report)
    return text, 0 if report.passed else CHECK_FAILED if has_failed else NOT_SOLVED
