"""Solve a model file for its joint queue-length distribution."""

import argparse
import json
import sys

import ctmc_polling as cp

NAME = "solve"


def add_options(options: argparse.ArgumentParser) -> None:
    options.add_argument("file", metavar="FILE", help="a TOML or JSON model, or - for standard input")
    options.add_argument("--tol", type=float, default=1e-6, help="the error allowed (default 1e-6)")
    options.add_argument("--caps", metavar="N,N,...", help="fix the truncation by hand: a cap for each queue")
    options.add_argument("--total", type=int, metavar="N", help="fix the truncation by hand: a cap on the total")
    options.add_argument("--max-memory", metavar="SIZE", help="such as 2GB (default: most of what is free)")
    options.add_argument(
        "--top", type=int, default=10, metavar="N", help="list the N most likely joint lengths (default 10)"
    )


def run(arguments: argparse.Namespace) -> str:
    from ctmc_polling.model import checks, files
    from ctmc_polling.results.tables import aligned

    count = checks.whole("--top", arguments.top, 0)
    if arguments.file == "-":
        with checks.within("standard input"):
            model = files.model_from_bytes(sys.stdin.buffer.read(files.LARGEST_FILE + 1))
    else:
        model = cp.load_model(arguments.file)
    truncation = None
    if arguments.caps is not None or arguments.total is not None:
        truncation = cp.Truncation(None if arguments.caps is None else arguments.caps.split(","), arguments.total)
    solution = cp.solve(model, arguments.tol, truncation, arguments.max_memory)
    summary, likely = solution.summary(), solution.queue_lengths().most_likely(count) if count else []
    if arguments.json:
        joint = [{"lengths": lengths, "probability": probability} for lengths, probability in likely]
        return json.dumps(summary.to_dict() | {"joint": joint}, allow_nan=False)
    rows = [[*map(str, lengths), summary._figure(probability)] for lengths, probability in likely]
    joint_table = aligned([[*model.names, "probability"], *rows], left=0)
    return f"{summary}\n\nthe most likely joint lengths:\n{joint_table}" if likely else str(summary)
