"""Solve a model file for its joint queue-length distribution."""

import argparse
import json

import ctmc_polling as cp
from ctmc_polling.cli.options import add_model_options, model_arguments

NAME = "solve"


def add_options(options: argparse.ArgumentParser) -> None:
    add_model_options(options)
    options.add_argument(
        "--top", type=int, default=10, metavar="N", help="list the N most likely joint lengths (default 10)"
    )


def run(arguments: argparse.Namespace) -> str:
    from ctmc_polling.model import checks
    from ctmc_polling.results.tables import aligned

    count = checks.whole("--top", arguments.top, 0)
    solution = cp.solve(*model_arguments(arguments))
    summary, likely = solution.summary(), solution.queue_lengths().most_likely(count) if count else []
    if arguments.json:
        joint = [{"lengths": lengths, "probability": probability} for lengths, probability in likely]
        return json.dumps(summary.to_dict() | {"joint": joint}, allow_nan=False)
    rows = [[*map(str, lengths), summary._figure(probability)] for lengths, probability in likely]
    joint_table = aligned([[*solution.model.names, "probability"], *rows], left=0)
    return f"{summary}\n\nthe most likely joint lengths:\n{joint_table}" if likely else str(summary)
