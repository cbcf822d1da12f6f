"""The section on how the figures were found, how far they may be off, and what is missing."""

from collections.abc import Iterator
from typing import Any

import ctmc_polling
from ctmc_polling.reporting import digits
from ctmc_polling.reporting.markup import Html, bullets, listed, section, sentence, tag
from ctmc_polling.reporting.readings import Readings
from ctmc_polling.reporting.sources import Sources
from ctmc_polling.results.result import Result

_DIGITS = (
    "A number with ± has its error beside it. In any other, the last digit is off by at most one. A figure with < "
    "cannot be told from 0, and a dash marks one that does not exist or was not found."
)
_SCOPE = (
    "All figures hold in the long run, at a steady demand. The errors are those of the computation. They do not cover "
    "how well the model and its data fit the real system."
)


def method(found: Readings, sources: Sources) -> Html:
    parts = [tag("p", words) for words in (*_origins(found, sources), _DIGITS, _SCOPE)]
    if sources.left_out:
        reasons = (f"{sentence(what)}. {sentence(why)}" for what, why in sources.left_out.items())
        parts += [tag("h3", "Left out"), bullets(reasons)]
    return section(
        "The method and its error", *parts, tag("p", f"Made by ctmc-polling {ctmc_polling.__version__}.", kind="note")
    )


def _origins(found: Readings, sources: Sources) -> Iterator[str]:
    result = sources.result
    yield f"{_way(result.method, found.facts)} {_error(result)}"
    if (run := sources.simulation) and run is not result:
        why = "That method was too slow for some figures, or does not have them."
        yield (
            f"{'That run was too short for some figures.' if result.method == 'simulate' else why} They come from "
            f"{_run(run.summary().to_dict())} It was asked for {listed(sources.simulated)}."
        )


def _way(method: str, facts: dict[str, Any]) -> str:
    if method == "analyze":
        return "The figures come from exact formulas for this kind of system, evaluated numerically (method: analyze)."
    if method == "solve":
        size = f", on {facts['states']:,} states" if facts.get("states") else ""
        return (
            f"The figures come from solving the Markov chain of the system numerically{size}. The error counts what "
            "the chain leaves out, such as very long queues (method: solve)."
        )
    return f"The figures come from {_run(facts)}"


def _run(facts: dict[str, Any]) -> str:
    length = f" of {facts['customers']:,} customers" if facts["customers"] else ""
    return (
        f"a simulation{length}, in independent runs (method: simulate, seed {facts['seed']}). There the ± covers a 95% "
        "confidence interval, so the truth may lie outside about one in twenty of them."
    )


def _error(result: Result) -> str:
    error = result.error
    if not error.estimate < 1:
        return "Some means are known too roughly to give them a common error."
    size = f"{digits.bound(100 * error.estimate, 10 * error.estimate, is_upper=True)}%"
    if error.estimate < digits.LEAST_PERCENT:
        size = f"{100 * digits.LEAST_PERCENT:g}%"
    if result.method == "simulate":
        return f"The intervals of the means reach at most {size} to either side."
    return f"The means are off by at most {size}, which is {'a proven bound' if error.certified else 'an estimate'}."
