"""Expand the mean queue lengths as power series in eps, a factor on all arrival and service rates."""

import argparse
import functools
import json
from typing import TYPE_CHECKING, Any

import ctmc_polling as cp
from ctmc_polling.cli.options import add_model_options, model_arguments
from ctmc_polling.cli.outputs import add_plot, draw
from ctmc_polling.runtime import validation

if TYPE_CHECKING:
    from ctmc_polling.perturbation.polling import PollingExpansion
    from ctmc_polling.perturbation.series import FigureSeries

SUMS = ("series", "pade", "resolvent", "direct")


def add_options(options: argparse.ArgumentParser) -> None:
    add_model_options(options)
    options.add_argument("--order", type=int, default=8, metavar="M", help="the highest power of eps (default 8)")
    options.add_argument(
        "--eps",
        metavar="X,X,...",
        help="the values of eps at which to compare the series with a direct solve "
        "(default: 1, and half the radius of convergence if that is less)",
    )
    add_plot(options, "the error of the series against its order and against eps")


def run(arguments: argparse.Namespace) -> str:
    order = validation.whole("--order", arguments.order, 0, 100)
    points = [] if arguments.eps is None else [validation.positive("--eps", text) for text in arguments.eps.split(",")]
    model, tol, truncation, memory = model_arguments(arguments)
    expansion = cp.perturb(model, tol, truncation, memory)
    from ctmc_polling.perturbation.conditions import is_papers_model

    series = {name: expansion.mean_length(name, order) for name in model.names}
    points = points or sorted({min(expansion.radius / 2, 1.0), 1.0})
    conditions = expansion.conditions() if is_papers_model(model) else None
    result = {
        "states": expansion.chain.states,
        "radius": expansion.radius,
        "queues": [
            {"name": name, "coefficients": terms.coefficients.tolist(), "errors": terms.errors.tolist()}
            for name, terms in series.items()
        ],
        "comparison": [row for eps in points for row in _compare(expansion, series, eps, arguments.max_memory)],
        "conditions": conditions and conditions.to_dict(),
    }
    if arguments.plot is not None:
        plot = functools.partial(cp.plot.series_error, expansion, None, order)
        draw(arguments.plot, [functools.partial(plot, "order"), functools.partial(plot, "eps")])
    if arguments.json:  # through text, which turns what is not finite into null
        return json.dumps(json.loads(json.dumps(result), parse_constant=lambda _: None))
    return _as_text(result) + (f"\n\nsufficient conditions (Saxena et al., 7.2):\n{conditions}" if conditions else "")


def _compare(
    expansion: "PollingExpansion", series: "dict[str, FigureSeries]", eps: float, memory: str | None
) -> list[dict[str, Any]]:
    solution = expansion.at(eps)
    direct = cp.solve(solution.model, 1e-10, expansion.chain.truncation, memory)
    means = zip(series.items(), solution.queue_lengths().mean(), direct.queue_lengths().mean(), strict=True)
    return [
        {
            "eps": eps,
            "queue": name,
            "series": terms.partial_sum(eps) if eps < expansion.radius else None,
            "pade": terms.pade(eps).value,
            "resolvent": by_resolvent,
            "direct": directly,
            "error": solution.error.estimate,
        }
        for (name, terms), by_resolvent, directly in means
    ]


def _as_text(result: dict[str, Any]) -> str:
    from ctmc_polling.results.digits import shown, shown_error
    from ctmc_polling.results.tables import aligned

    queues, radius = result["queues"], result["radius"]
    terms = [["order", *(title for queue in queues for title in (queue["name"], "error"))]]
    for m in range(len(queues[0]["errors"])):
        pairs = [(queue["coefficients"][m], queue["errors"][m]) for queue in queues]
        terms.append([str(m), *(x for c, e in pairs for x in (shown(c, e, 9, is_signed=True), shown_error(e)))])
    sums = [["eps", "queue", *SUMS, "error"]]
    for row in result["comparison"]:
        values = ["diverges" if row[name] is None else shown(row[name], row[name].error, 9) for name in SUMS]
        sums.append([f"{row['eps']:.4g}", row["queue"], *values, shown_error(row["error"])])
    return (
        f"radius of convergence {shown(radius, radius.error)}, on {result['states']:,} states\n\n"
        f"coefficients of the mean lengths:\n{aligned(terms, left=0)}\n\n"
        f"mean lengths, with the resolvent's relative error:\n{aligned(sums, left=2)}"
    )
