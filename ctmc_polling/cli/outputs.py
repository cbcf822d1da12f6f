"""The files that a command writes beside what it prints."""

import argparse
import functools
import json
import os
import re
import sys
from collections.abc import Callable, Sequence

import ctmc_polling as cp
from ctmc_polling.runtime.extras import extra

Panel = Callable[..., object]  # draws on its argument `ax`

FILE_OPTIONS = ("csv", "latex", "plot", "save", "output")


def add_plot(options: argparse.ArgumentParser, what: str) -> None:
    options.add_argument("--plot", metavar="FILE", help=f"draw {what}, as .png, .pdf or .svg")


def add_latex(options: argparse.ArgumentParser) -> None:
    options.add_argument("--latex", metavar="FILE", help="also write the table in LaTeX, for the package booktabs")


def add_quantile(options: argparse.ArgumentParser) -> None:
    options.add_argument(
        "--quantile",
        action="append",
        default=[],
        metavar="P,P,...",
        help="also give these quantiles of the waits and the sojourns, such as 0.9,0.99 or 99%%; may be repeated",
    )


def add_outputs(options: argparse.ArgumentParser) -> None:
    add_quantile(options)
    options.add_argument("--csv", metavar="FILE", help="also write the table as CSV")
    options.add_argument("--totals", action="store_true", help="give the CSV the rows of the groups and of the whole")
    add_latex(options)
    add_plot(options, "the distributions of the queue lengths and waits (for a Lévy model, of the work)")


def levels_of(arguments: argparse.Namespace) -> tuple[float, ...]:
    """Those of --quantile."""
    from ctmc_polling.results.tabulating.quantiles import checked_levels

    levels = (level.strip() for given in arguments.quantile for level in given.split(","))
    return checked_levels([re.sub(r"^([0-9]+\.?[0-9]*) ?%$", r"\1e-2", level) for level in levels])


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse before the work what would fail, or overwrite the model, after it."""
    if getattr(arguments, "quantile", None):
        levels_of(arguments)
    if getattr(arguments, "totals", False) and arguments.csv is None:
        raise cp.ModelError("--totals adds rows to the file of --csv, so give that too. All other output has them.")
    paths = [path for option in FILE_OPTIONS if (path := getattr(arguments, option, None)) is not None]
    if not paths:
        return
    from ctmc_polling.runtime.files import is_stream, writable_path

    # What is printed to a file that is then replaced would be lost.
    seen = {os.path.realpath(os.path.expanduser(path)) for path in (arguments.file, "/dev/stdout", "/dev/stderr")}
    for path in paths:
        if path == "-":
            raise cp.ModelError("an output needs a file's name, not -. To pipe the figures, use --json.")
        if is_stream(file := writable_path(path)):
            continue
        if (real := os.path.realpath(file)) in seen:
            raise cp.ModelError(f"{path} is named twice, so it would be overwritten. Choose another file.")
        seen.add(real)
    if getattr(arguments, "plot", None) is not None:
        formats = extra("matplotlib.backend_bases").FigureCanvasBase.get_supported_filetypes()
        if _picture_format(arguments.plot) not in formats:
            raise cp.ModelError(f"cannot tell a picture's format from {arguments.plot}. End it in .png, .pdf or .svg.")


def _picture_format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def draw(path: str, panels: Sequence[Panel]) -> None:
    """The panels side by side. One that the method cannot give is left out, with a word on why."""
    from ctmc_polling.results.tables import printable
    from ctmc_polling.runtime.files import replacing

    figure = extra("matplotlib.figure").Figure(figsize=(5.6 * len(panels), 4.4), layout="constrained")
    refusals = []
    for ax, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        try:
            panel(ax=ax)
        except (cp.UnsupportedError, cp.TooLargeError, cp.ConvergenceError) as refusal:
            refusals.append(refusal)
            ax.remove()
    if len(refusals) == len(panels):
        raise refusals[0]
    for reason in refusals:
        print(f"ctmc-polling: one plot is left out: {printable(str(reason))}", file=sys.stderr)
    with replacing(path) as stream:
        figure.savefig(stream, format=_picture_format(path), dpi=120, bbox_inches="tight")


def report(result: "cp.Result", arguments: argparse.Namespace) -> str:
    """Write the files that were asked of a method's result, and give its summary as text or JSON."""
    from ctmc_polling.results.sources import Effort

    levels = levels_of(arguments)
    if levels and result.effort == Effort.FRUGAL and result.method != "simulate":  # the command has been stopped
        print("ctmc-polling: the quantiles are left out, since they would take more time.", file=sys.stderr)
        levels = ()
    summary = result.summary(levels)
    if arguments.csv is not None:
        summary.to_csv(arguments.csv, totals=arguments.totals)
    if arguments.latex is not None:
        summary.to_latex(arguments.latex)
    if arguments.plot is not None:
        plots = [cp.plot.joint] * (len(result.model.queues) > 1) + [cp.plot.marginals, cp.plot.waiting_tails]
        if isinstance(result.model, cp.LevyModel):
            plots = [cp.plot.work_tails]
        draw(arguments.plot, [functools.partial(plot, result) for plot in plots])
    return json.dumps(summary.to_dict(), allow_nan=False) if arguments.json else str(summary)
