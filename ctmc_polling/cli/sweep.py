"""Solve a model for every combination of some parameter values."""

import argparse

import ctmc_polling as cp
from ctmc_polling.cli.limits import add_max_time
from ctmc_polling.cli.options import add_model_options, model_arguments
from ctmc_polling.cli.outputs import add_latex, add_plot, draw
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
    options.add_argument(
        "--quantile",
        action="append",
        default=[],
        metavar="P,P,...",
        help="also give these quantiles of each wait, such as 0.9,0.99",
    )
    options.add_argument(
        "--method", help="solve (the default), analyze, simulate, or auto for the fastest at each point"
    )
    options.add_argument(
        "--output",
        metavar="FILE",
        help="add each finished point to this CSV file; the same command then resumes from it",
    )
    add_latex(options)
    add_plot(options, "the last quantile, or else the mean wait")
    where = options.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help="the number of local processes (default: one for each core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def run(arguments: argparse.Namespace) -> str:
    model, tol, truncation, memory = model_arguments(arguments)
    grid = varied(arguments.vary, model.row_names, is_search=False)
    with client(arguments.scheduler) as executor:
        table = cp.sweep(
            model,
            grid,
            executor,
            quantiles=[level for given in arguments.quantile for level in given.split(",")],
            output=arguments.output,
            method=arguments.method,
            tol=tol,
            truncation=truncation,
            max_memory=memory,
            workers=arguments.workers,
            max_time=arguments.max_time,
        )
    if arguments.latex is not None:
        table.to_latex(arguments.latex)
    if arguments.plot is not None:
        draw(arguments.plot, [lambda ax: cp.plot.sweep(table, ax=ax)])
    return table.to_json() if arguments.json else str(table)
