"""The decay rate θ that a tail shows, as far out as it has digits. Two forms are fitted:

    log P(X > x) = c − θx        and        log P(X > x) = c − θx + β log x.

The second is for a power in front of the exponential, under which the local slope converges only as 1/x. Each is fitted
in three windows. If θ still drifts by D between windows that end at x, then √(D/x) is the order of what it may
yet move. That covers the slowest ways to converge: a power that is still changing, and two rates that nearly tie.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ConvergenceError, TooLargeError
from ctmc_polling.results.estimate import Estimate, plain
from ctmc_polling.results.sources import Effort, MarginalSource

DEPTHS = 1e-6, 1e-9, 1e-13  # the tails at which the windows end, in turn
MOST_ERROR = 1e-2  # relative, of a tail that is used; ten times what the methods aim at
LEAST_FALL = 4.0  # of log P(X > x) across the windows; less shows only the bulk of a law
FIRST_SHARE = 0.25  # of the last point, where the first window starts
POINTS = 25
FEWEST_POINTS = 5  # counts, which give the second form three different windows
MOST_DOUBLINGS = 200
# Times √(D/x), for each form. The worst of some hundred tails of random branching models needed four fifths of it.
DRIFT_SAFETIES = 9.0, 5.5
WINDOW_SHARES = 1 / 3, 1 / 2  # of the points, for each form
GOLDEN = (math.sqrt(5) - 1) / 2


class TailFit(NamedTuple):
    """`noise` is what the errors of the tails can do to the `rate`, and `end` is the last point."""

    rate: float
    drift: float
    noise: float
    end: float
    safety: float

    @property
    def error(self) -> float:
        return self.noise + self.safety * math.sqrt(self.drift / self.end)


def tail_fits(source: MarginalSource, span: float, effort: Effort) -> Iterator[TailFit]:
    """Ever further out. `span` is the step between the values that are compared, or 0 if they have none."""
    mean, has_any = max(float(source.moment(1, Effort.FRUGAL)), span), False
    for depth in DEPTHS[-1:] if effort == Effort.FRUGAL else DEPTHS:
        try:
            fit, is_whole = _fit_up_to(source, _point_with_tail(source, mean, depth), span, effort.lenient)
        except (ConvergenceError, TooLargeError):
            if has_any:
                return
            raise
        if fit:
            has_any = True
            yield fit
        if not is_whole:
            return


def _fit_up_to(source: MarginalSource, end: float, span: float, effort: Effort) -> tuple[TailFit | None, bool]:
    """Or as far as the tail has digits. The second says whether it has them all the way."""
    x, is_whole = _points(end, span), True
    while len(x) >= FEWEST_POINTS:
        tails = source.ccdf(x, effort)
        if (has_digits := tails.error < MOST_ERROR * plain(tails)).all():
            return _fit(x, tails), is_whole
        count, is_whole = int(np.argmin(has_digits)), False
        x = _points(x[count - 1], span) if count else x[:0]
    return None, is_whole


def _point_with_tail(source: MarginalSource, start: float, depth: float) -> float:
    """Roughly, from the solution as it stands. Doubling finds the law's own scale, however large that is."""
    known, x = [(0.0, 0.0)], start
    for _ in range(MOST_DOUBLINGS):
        tail = source.ccdf(np.array(x), Effort.FRUGAL)
        if not tail.error < tail / 2:
            break
        known.append((x, math.log(tail)))
        if tail <= depth:
            break
        x *= 2
    (near, high), (far, low) = [(0.0, 0.0), *known][-2:]
    # Where the tail has lost its digits before it began to fall, the last slope says little.
    return min(far + (far - near) * (low - math.log(depth)) / (high - low), 8 * x) if high > low else x


def _points(end: float, span: float) -> np.ndarray:
    """They are uneven, so that a staircase cannot keep in step with them. Counts are multiples of the span."""
    steps = np.arange(POINTS) - (np.arange(POINTS)[::-1] * GOLDEN) % 1 / 2
    x = end * (FIRST_SHARE + (1 - FIRST_SHARE) * steps / (POINTS - 1))
    return span * np.unique(np.floor(x / span).clip(min=1)) if span else x


def _fit(x: np.ndarray, tails: Estimate) -> TailFit | None:
    logs, errors = np.log(plain(tails)), tails.error / plain(tails) / (1 - MOST_ERROR)
    if logs[0] - logs[-1] < LEAST_FALL:
        return None
    design = np.transpose([x**0, -x / x[-1], np.log(x / x[-1])])
    plain_fit, power_fit = (_fit_of_form(design[:, : 2 + form], logs, errors, x[-1], form) for form in (0, 1))
    # A slope that passes through its peak hardly drifts, but the other form sees it bend.
    plain_fit = plain_fit._replace(drift=max(plain_fit.drift, abs(plain_fit.rate - power_fit.rate) / 2))
    return min((fit for fit in (plain_fit, power_fit) if fit.rate > 0), key=lambda fit: fit.error, default=None)


def _fit_of_form(design: np.ndarray, logs: np.ndarray, errors: np.ndarray, end: float, form: int) -> TailFit:
    count = len(logs)
    size = round(WINDOW_SHARES[form] * (count - 1)) + 1
    windows = [slice(first, first + size) for first in (0, (count - size) // 2, count - size)]
    rates = [np.linalg.pinv(design[each])[1] @ logs[each] / end for each in windows]
    # What the form leaves unexplained counts as an error of every point.
    inverse = np.linalg.pinv(design[last := windows[-1]])
    misfit = np.abs(design[last] @ inverse @ logs[last] - logs[last]).max()
    noise = np.abs(inverse[1]) @ (errors[last] + misfit) / end
    return TailFit(float(rates[-1]), float(np.abs(np.diff(rates)).max()), float(noise), end, DRIFT_SAFETIES[form])
