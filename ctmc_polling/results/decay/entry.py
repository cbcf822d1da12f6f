"""A decay rate from the best source that has it: the model's times, a transform's singularity, or the tail itself."""

import math

from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.model.advice import Question, Referral
from ctmc_polling.model.system import Model
from ctmc_polling.results.decay.blind_spots import visible_range
from ctmc_polling.results.decay.bounds import RateRange, felt_times, proven_range, queues_of
from ctmc_polling.results.decay.fitting import tail_fits
from ctmc_polling.results.estimate import Estimate, between, with_error
from ctmc_polling.results.sources import Effort, MarginalSource

GOOD_ENOUGH = 3e-3  # a relative error that is not worth a finer solution
ROUNDING = 1e-13  # relative, of the rate of a phase-type law, which is an eigenvalue


def decay_rate(source: MarginalSource, referral: Referral, effort: Effort) -> Estimate:
    model, _, question = referral
    model = model.with_named_disciplines() if isinstance(model, Model) else model
    proven = proven_range(model, question) if model and not question.is_by_size else RateRange()
    if proven.low >= proven.high:
        return with_error(proven.high, ROUNDING * proven.high, "bound")
    proven = RateRange(proven.low * (1 - ROUNDING), proven.high * (1 + ROUNDING))
    heavy = sorted(law.kind for law in felt_times(model, question) if law.is_heavy_tailed) if model else []
    if heavy and not proven.low:
        raise UnsupportedError(
            f"the model has a heavy-tailed {heavy[0]} time, and it is not known whether this law inherits that tail. "
            "If it does, its decay rate is 0.",
            "Ask for its ccdf.",
        )
    if (singularity := source.singularity(question)) is not None:
        return _within(float(singularity), RateRange(singularity.low, singularity.high), proven)
    if not isinstance(model, Model):
        raise UnsupportedError(
            "the decay rate of this law is known neither from a transform nor from a stationary model with customers.",
            "Ask for its ccdf.",
        )
    found = None
    for fit in tail_fits(source, _span(model, question), effort):
        found = fit.rate, (visible := visible_range(fit, model, question))
        if visible.high - visible.low < 2 * GOOD_ENOUGH * fit.rate:
            break
    if found is None:
        raise _refusal("its tail does not fall far enough, and evenly enough, before it is lost in its error", proven)
    return _within(*found, proven)


def _within(rate: float, found: RateRange, proven: RateRange) -> Estimate:
    low, high = found.within(proven)
    if low > high:  # the tail has yet to show what the model proves
        low, high = proven
    if high == math.inf:
        raise _refusal(
            "its tail may fall ever faster beyond the range in which it has digits, as at a limit or a capacity that "
            "is seldom reached",
            RateRange(low, high),
        )
    return between(min(max(rate, low), high), low, high)


def _refusal(why: str, known: RateRange) -> ConvergenceError:
    ends = [f"at least {known.low:.3g}"] * (known.low > 0) + [f"at most {known.high:.3g}"] * (known.high < math.inf)
    return ConvergenceError(
        f"the decay rate of this law is not known, since {why}." + f" It is {' and '.join(ends)}." * bool(ends),
        "Ask for its ccdf.",
    )


def _span(model: Model, question: Question) -> float:
    """The greatest common divisor of the batches that a length is made of. That of a time is the slot, or 0."""
    if question.law != "lengths":
        return model.slot or 0
    queues = queues_of(model, question)
    sizes = [sum(count for queue, count in group if queue in queues) for _, group in model.joint_groups]
    for queue in queues:
        own = model.queues[queue]
        sizes += own.arrival_process.batches() if own.arrival_rate != 0 else []
    return math.gcd(*sizes) or 1
