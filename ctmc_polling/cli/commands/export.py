"""Write a model's Markov chain for Storm, PRISM or any reader of Matrix Market files."""

import argparse
import json

import ctmc_polling as cp
from ctmc_polling.cli.options import add_model_options, model_arguments


def add_options(options: argparse.ArgumentParser) -> None:
    add_model_options(options)
    options.add_argument("--format", help="drn, prism or mtx (default: by the output's suffix)")
    options.add_argument(
        "--output", required=True, metavar="PATH", help="the file to write; for prism, the stem of several"
    )


def run(arguments: argparse.Namespace) -> str:
    from ctmc_polling.approximation.region import Region
    from ctmc_polling.chain.io.exports import format_of
    from ctmc_polling.results.tables import printable

    model, tol, truncation, memory = model_arguments(arguments)
    format_name = format_of(arguments.output, arguments.format)
    error = None
    if truncation is None and not all(getattr(queue, "room", None) for queue in model.queues):
        solution = cp.solve(model, tol, None, memory, solver="sparse")  # to find a truncation that meets tol
        chain, error = solution.chain, solution.error
        del solution
    else:
        chain = cp.build_chain(model, truncation, memory)
    files = list(map(str, chain.export(arguments.output, format_name)))
    variables = {f"n{queue}": name for queue, name in enumerate(model.names)}
    if arguments.json:
        return json.dumps(
            {"states": chain.states, "files": files, "variables": variables, "error": error and vars(error)}
        )
    lines = [
        f"wrote {', '.join(files)}",
        f"{chain.states:,} states, with {Region.of(model, chain.truncation)}" + (f"; error {error}" if error else ""),
        *(f"{variable} is the length of {name}" for variable, name in variables.items()),
    ]
    return "\n".join(map(printable, lines))
