"""The options of the commands that read a model, and of those that truncate it."""

import argparse
import os
import sys
from typing import Any

import ctmc_polling as cp
from ctmc_polling.cli.outputs import output_paths
from ctmc_polling.runtime import validation

CHECK_FAILED, BAD_INPUT, NOT_SOLVED, INTERRUPTED, BROKEN_PIPE = 1, 2, 3, 130, 141  # exit statuses


def add_file(options: argparse.ArgumentParser) -> None:
    options.add_argument("file", metavar="FILE", help="a TOML or JSON model, or - for standard input")


def add_model_options(options: argparse.ArgumentParser) -> None:
    add_file(options)
    options.add_argument("--tol", type=float, default=1e-6, help="the largest relative error of a mean (default 1e-6)")
    options.add_argument(
        "--caps",
        metavar="N,N,...",
        help="truncate each queue at this length, instead of choosing the lengths to meet --tol",
    )
    options.add_argument(
        "--total",
        type=int,
        metavar="N",
        help="truncate at this total number of customers, instead of choosing it to meet --tol",
    )
    options.add_argument(
        "--max-memory", metavar="SIZE", help="the memory limit, such as 2GB (default: 80%% of what is free)"
    )


def model_of(arguments: argparse.Namespace) -> Any:
    from ctmc_polling.model.io import decoding
    from ctmc_polling.model.io.sheets.rows import outputs

    before = outputs.set([os.path.expanduser(path) for path in output_paths(arguments)])
    try:
        if arguments.file != "-":
            return cp.load_model(arguments.file)
        with validation.within("standard input"):
            return cp.model_from_dict(decoding.parsed(sys.stdin.buffer.read(decoding.LARGEST_FILE + 1)))
    finally:
        outputs.reset(before)


def model_arguments(arguments: argparse.Namespace) -> "tuple[cp.Model, float, cp.Truncation | None, str | None]":
    """The model, the tolerance, the truncation and the memory limit."""
    model = model_of(arguments)
    truncation = None
    if arguments.caps is not None or arguments.total is not None:
        truncation = cp.Truncation(None if arguments.caps is None else arguments.caps.split(","), arguments.total)
    return model, arguments.tol, truncation, arguments.max_memory
