"""Find a model's means from the papers' transforms."""

import argparse
import json

import ctmc_polling as cp
from ctmc_polling.cli.options import add_file, model_of

NAME = "analyze"


def add_options(options: argparse.ArgumentParser) -> None:
    add_file(options)
    options.add_argument("--tol", type=float, default=1e-6, help="the error allowed (default 1e-6)")


def run(arguments: argparse.Namespace) -> str:
    model = model_of(arguments)
    summary = cp.analyze(model, arguments.tol).summary()
    return json.dumps(summary.to_dict(), allow_nan=False) if arguments.json else str(summary)
