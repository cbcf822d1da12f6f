"""The command line: parse arguments, call, print."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence

import ctmc_polling
from ctmc_polling.cli.commands import (
    analyze,
    evaluate,
    example,
    export,
    optimize,
    perturb,
    report,
    simulate,
    solve,
    sweep,
    verify,
)
from ctmc_polling.cli.options import BAD_INPUT, BROKEN_PIPE, INTERRUPTED, NOT_SOLVED
from ctmc_polling.cli.outputs import check_outputs
from ctmc_polling.errors import ModelError, PollingError
from ctmc_polling.runtime.status import progress_shown


def program() -> int:
    """`main` as a process of its own. Most objects here come from imports, so the collector has little to find."""
    gc.set_threshold(500_000)
    status = main()
    gc.freeze()
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="ctmc-polling",
        description="Solve polling systems: one server that visits several queues.",
        epilog="The exit status is 0 on success, 1 if a check has failed, 2 for bad input, and 3 if the model could "
        "not be solved. The command 'example' prints model files to start from.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=ctmc_polling.__version__)
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for command in (evaluate, solve, analyze, simulate, perturb, verify, sweep, optimize, report, export, example):
        name, summary = command.__name__.rpartition(".")[2], command.__doc__
        options = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_options(options)
        options.add_argument("--json", action="store_true", help="print the result as JSON instead of text")
        options.set_defaults(run=command.run)
    if isinstance(sys.stdout, io.TextIOWrapper):  # before parsing, which prints the help
        sys.stdout.reconfigure(errors="backslashreplace")
    parsed = parser.parse_args(arguments)
    try:
        check_outputs(parsed)
        with progress_shown():
            output = parsed.run(parsed)
        text, status = (output, 0) if isinstance(output, str) else output
        _print(text)
    except PollingError as error:
        return _fail(type(error).__name__, str(error), BAD_INPUT if isinstance(error, ModelError) else NOT_SOLVED)
    except MemoryError:
        return _fail("TooLargeError", "the machine ran out of memory. Use a larger --tol.", NOT_SOLVED)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return BROKEN_PIPE
    return status


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        _discard_output()
        raise ModelError(f"cannot write to standard output: {error.strerror}.") from None


def _discard_output() -> None:
    """Python flushes standard output again at exit, and would complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(name: str, message: str, status: int) -> int:
    from ctmc_polling.results.tables import printable

    print(f"ctmc-polling: {name}: {printable(message)}", file=sys.stderr)
    return status
