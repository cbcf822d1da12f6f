"""Solve a model for every combination of some parameter values."""

import argparse

import ctmc_polling as cp
from ctmc_polling.cli.limits import add_max_time
from ctmc_polling.cli.options import add_model_options, model_arguments
from ctmc_polling.cli.outputs import add_latex, add_plot, add_quantile, draw, levels_of
from ctmc_polling.cli.values import client, varied


def add_options(options: argparse.ArgumentParser) -> None:
    add_model_options(options)
    options.set_defaults(tol=None)
    add_max_time(options, "for each point, and keep the means that it has found so far")
    options.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="a parameter and its values, such as load=0.1:0.9:9 (first:last:count), Q2.discipline.k=1,2,4, "
        "capacity=1..8 or 'discipline=gated,k-limited(k=3)'; may be repeated",
    )
    add_quantile(options)
    options.add_argument(
        "--method", help="solve (the default), analyze, simulate, or auto for the fastest at each point"
    )
    options.add_argument(
        "--output",
        metavar="FILE",
        help="add each finished point to this CSV file; the same command then resumes from it",
    )
    options.add_argument(
        "--across",
        metavar="NAME",
        help="lay the table out wide, with a column for each value of this varied parameter, or of the word queue",
    )
    options.add_argument(
        "--figure",
        action="append",
        metavar="NAME",
        help="a figure for the wide table, such as mean_sojourn (default: the one that is plotted); may be repeated",
    )
    options.add_argument("--csv", metavar="FILE", help="also write the finished table as CSV")
    add_latex(options)
    add_plot(options, "the last quantile, or else the mean wait")
    where = options.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help="the number of local processes (default: one for each core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def run(arguments: argparse.Namespace) -> str:
    model, tol, truncation, memory = model_arguments(arguments)
    grid = varied(arguments.vary, list(model.members), is_search=False)
    _check_layout(model, grid, arguments)
    with client(arguments.scheduler) as executor:
        table = cp.sweep(
            model,
            grid,
            executor,
            quantiles=levels_of(arguments),
            output=arguments.output,
            method=arguments.method,
            tol=tol,
            truncation=truncation,
            max_memory=memory,
            workers=arguments.workers,
            max_time=arguments.max_time,
        )
    shown = table if arguments.across is None else table.wide(arguments.across, arguments.figure)
    if arguments.csv is not None:
        shown.to_csv(arguments.csv)
    if arguments.latex is not None:
        shown.to_latex(arguments.latex)
    if arguments.plot is not None:
        draw(arguments.plot, [lambda ax: cp.plot.sweep(table, ax=ax)])
    return shown.to_json() if arguments.json else str(shown)


def _check_layout(model: "cp.Model | cp.LevyModel", grid: dict[str, object], arguments: argparse.Namespace) -> None:
    """A slip in a name must not cost the sweep."""
    from ctmc_polling.results.sweep_table import checked_layout
    from ctmc_polling.sweeps.grids import ParameterGrid
    from ctmc_polling.sweeps.sweeping import question_of

    if arguments.across is not None:
        question = question_of(ParameterGrid(model, grid), arguments.method, None, None, levels_of(arguments))
        checked_layout(arguments.across, arguments.figure or question.means, list(grid), question.printed)
    elif arguments.figure:
        raise cp.ModelError("--figure chooses the figures of a wide table, so give --across too.")
