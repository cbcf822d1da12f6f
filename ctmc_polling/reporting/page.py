"""`report`, which checks its arguments, gathers the sections and writes the page."""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from ctmc_polling.errors import ModelError
from ctmc_polling.evaluating import DEFAULT_PRECISION
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.plot.canvas import checked_limit
from ctmc_polling.reporting.figures import figures
from ctmc_polling.reporting.headlines import headlines
from ctmc_polling.reporting.markup import Html, joined, listed, section, tag
from ctmc_polling.reporting.method import method
from ctmc_polling.reporting.pictures import pictures
from ctmc_polling.reporting.readings import Readings
from ctmc_polling.reporting.sources import Sources
from ctmc_polling.reporting.system import system
from ctmc_polling.results.result import Result
from ctmc_polling.results.tabulating.quantiles import checked_levels
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.deadline import checked_seconds
from ctmc_polling.runtime.files import FilePath, writable_path, write_text
from ctmc_polling.runtime.status import progress_shown

DEFAULT_QUANTILES = 0.95, 0.99
# The policy lets the browser load and run nothing, whatever the page may hold.
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)
_ROUGH = "The time limit ended the computation early, so the errors are larger than was asked for."


class WrittenReport(NamedTuple):
    """`left_out` gives the reason for each figure that is missing. `is_rough` says that the means ran out of time."""

    path: Path
    method: str
    left_out: dict[str, str]
    is_rough: bool


def report(
    result: Result | Model | LevyModel,
    path: FilePath,
    *,
    title: str | None = None,
    quantiles: Sequence[float] | float = DEFAULT_QUANTILES,
    limit: float | None = None,
    precision: float | None = None,
    max_time: float | None = None,
    seed: int = 0,
) -> WrittenReport:
    """Write one page of HTML with the main figures, the model in words, tables, plots, and the method with its error.

    What the result's method refuses or is too slow for comes from a simulation, or is left out with the reason.

    Parameters
    ----------
    result : Result, Model or LevyModel
        From any method. A model goes to `evaluate` first.
    path : str or path
        It is replaced at once or not at all.
    title : str, optional
        Of the page.
    quantiles : list of float
        The levels of the percentiles, between 0 and 1.
    limit : float, optional
        On the wait, or on the work in a Lévy model. The page says whether the highest percentile keeps to it.
    precision : float, optional
        For a model: the most for the relative error of each mean, by default 0.01.
    max_time : float, optional
        In seconds, for the whole. Without it the means take as long as they need, and the rest some seconds.
    seed : int
        For a simulation.

    Returns
    -------
    written report
        With its `path`, the `method` of the means, what is `left_out` and why, and whether the means ran out of time
        (`is_rough`).

    Raises
    ------
    ModelError
        If the file cannot be written.
    UnstableError
        If a queue grows without bound.
    UnsupportedError, TooLargeError, ConvergenceError, TimeLimitError
        If no method has found the means.

    Examples
    --------
    >>> written = cp.report(cp.load_example("residing"), "report.html", limit=10)
    >>> written.method, written.left_out
    ('analyze', {})
    """
    if not isinstance(result, Result | Model | LevyModel):
        raise ModelError(
            f"expected a model, or a result of solve, analyze or simulate, not {validation.shown(result)}."
        )
    if isinstance(result, Result) and precision is not None:
        raise ModelError("precision is for a model, and a result already has its own. Give result.model, or drop it.")
    if title is not None and not (isinstance(title, str) and title.strip()):
        raise ModelError(f"title must be some text, not {validation.shown(title)}.")
    file, levels, limit = writable_path(path), sorted(checked_levels(quantiles)), checked_limit(limit)
    if not levels:
        raise ModelError("quantiles is empty. Give at least one level, such as 0.99.")
    precision = DEFAULT_PRECISION if precision is None else precision
    with progress_shown():
        sources = Sources(result, levels, precision, validation.seed(seed), checked_seconds(max_time))
        write_text(file, _page(title or "Report on a polling system", Readings(sources, levels, limit), sources))
    return WrittenReport(file, sources.result.method, sources.left_out, sources.is_rough)


def _page(title: str, found: Readings, sources: Sources) -> str:
    plots = pictures(found, sources)
    missing = f"Left out, in whole or in part: {listed(list(sources.left_out))}. The last section says why."
    warnings = [
        tag("p", words, kind="warning") for words in [_ROUGH] * sources.is_rough + [missing] * bool(sources.left_out)
    ]
    glance = section("At a glance", *headlines(found), *warnings)
    body = joined([tag("h1", title), glance, system(found.model), figures(found), plots, method(found, sources)])
    style = Html(resources.files(__package__).joinpath("page.css").read_text("utf-8"))
    head = tag("head", _HEAD, tag("title", title), tag("style", style))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', body), lang='en')}\n"
