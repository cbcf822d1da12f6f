"""Write one page of HTML with the main figures, the model in words, tables and plots."""

import argparse
import json
import os
import sys

import ctmc_polling as cp
from ctmc_polling.cli.limits import add_max_time
from ctmc_polling.cli.options import NOT_SOLVED, add_file, model_of
from ctmc_polling.cli.outputs import levels_of


def add_options(options: argparse.ArgumentParser) -> None:
    add_file(options)
    options.add_argument("--output", default="report.html", metavar="FILE", help="the page (default report.html)")
    options.add_argument("--title", metavar="TEXT", help="of the page (default: from the name of the model's file)")
    options.add_argument(
        "--quantile",
        action="append",
        default=[],
        metavar="P,P,...",
        help="the levels of the percentiles; may be repeated (default 0.95,0.99)",
    )
    options.add_argument(
        "--limit", type=float, metavar="TIME", help="say whether the highest percentile of each wait keeps to this"
    )
    options.add_argument("--precision", type=float, help="the largest relative error of a mean (default 0.01)")
    options.add_argument("--seed", type=int, default=0, help="for a simulation (default 0)")
    add_max_time(options, "and write the page with what has been found")


def run(arguments: argparse.Namespace) -> tuple[str, int]:
    from ctmc_polling.results.tables import printable

    options = {name: getattr(arguments, name) for name in ("title", "limit", "precision", "max_time", "seed")}
    if arguments.quantile:
        options["quantiles"] = levels_of(arguments)
    if arguments.title is None and arguments.file != "-":
        options["title"] = f"Report on {os.path.basename(arguments.file)}"
    written = cp.report(model_of(arguments), arguments.output, **options)
    notes = [f"left out {what}: {why}" for what, why in written.left_out.items()]
    for note in notes + ["the time limit has ended the computation of the means early."] * written.is_rough:
        print(f"ctmc-polling: {printable(note)}", file=sys.stderr)
    text = f"wrote {printable(str(written.path))}"
    if arguments.json:
        text = json.dumps({"file": str(written.path), "method": written.method, "left_out": written.left_out})
    return text, NOT_SOLVED if written.is_rough else 0
