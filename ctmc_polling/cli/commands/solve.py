"""Compute the mean queue lengths and waits, and the joint distribution of the lengths."""

import argparse
import json
import sys

import ctmc_polling as cp
from ctmc_polling.cli.limits import add_max_time, shown_in_time
from ctmc_polling.cli.options import add_model_options, model_arguments
from ctmc_polling.cli.outputs import add_outputs, report
from ctmc_polling.runtime import validation


def add_options(options: argparse.ArgumentParser) -> None:
    add_model_options(options)
    add_max_time(options)
    options.add_argument(
        "--solver", help="sparse (the whole Markov chain) or tensor (the embedded chain); by default the likely faster"
    )
    options.add_argument(
        "--top",
        type=int,
        default=10,
        metavar="N",
        help="list the N most likely combinations of queue lengths (default 10)",
    )
    add_outputs(options)
    options.add_argument("--save", metavar="FILE", help="save the solution as an .npz file, for load_solution")


def run(arguments: argparse.Namespace) -> tuple[str, int]:
    validation.whole("--top", arguments.top, 0)
    given = model_arguments(arguments)
    return shown_in_time(arguments, lambda: cp.solve(*given, solver=arguments.solver), _shown)


def _shown(solution: "cp.Solution", arguments: argparse.Namespace) -> str:
    from ctmc_polling.results.digits import shown
    from ctmc_polling.results.tables import aligned, most_digits, printable

    count = arguments.top
    if arguments.save is not None:
        solution.save(arguments.save)
    text = report(solution, arguments)
    try:
        likely = solution.queue_lengths().most_likely(count) if count else []
    except cp.TooLargeError as reason:
        print(f"ctmc-polling: the joint lengths are left out: {printable(str(reason))}", file=sys.stderr)
        likely = []
    if arguments.json:
        joint = [
            {"lengths": lengths, "probability": probability, "probability_error": probability.error}
            for lengths, probability in likely
        ]
        return json.dumps(json.loads(text) | {"joint": joint}, allow_nan=False)
    digits = most_digits(solution.error.estimate)
    rows = [[*map(str, lengths), shown(probability, probability.error, digits)] for lengths, probability in likely]
    joint_table = aligned([[*solution.model.names, "probability"], *rows], left=0)
    return f"{text}\n\nthe most likely joint lengths:\n{joint_table}" if likely else text
