"""What a report leads with: the load, the room for more demand, the losses and the waits."""

import math
from collections.abc import Iterator, Sequence

from ctmc_polling.model.stability import loses
from ctmc_polling.model.system import Model
from ctmc_polling.plot.canvas import shortened
from ctmc_polling.plot.queues import together
from ctmc_polling.reporting import digits
from ctmc_polling.reporting.markup import Html, bullets, listed, tag
from ctmc_polling.reporting.readings import LOSSES, NONE, Readings, ShownFigure, Worst, percent
from ctmc_polling.results.labels import quantile_name

MOST_PERCENTILES = 2  # that get a card: the highest
LONGEST_NAMES = 60  # characters, in a card
MOST_NAMED = 12  # queues in a verdict; the table has the others
SHARP = 1e-6  # the relative error of a critical load that is a number, and not a range
_OVERLOAD = "More work is offered than the server can do, so some customers are lost or held back."
_DOINGS = {"serving": "serving", "switching": "switching", "setup": "on set-ups", "idle": "waiting at a queue"}


def headlines(found: Readings) -> list[Html]:
    room, why = _room(found)
    if found.load >= 1:
        room, why = ("none", "the server is overloaded"), f"{_OVERLOAD} {why}"
    cards = [
        _card("Load", _load(found.load), "of the server's time is needed for all the work that comes"),
        _card("Room for more demand", *room),
        *_losses(found),
        *_waits(found),
    ]
    return [tag("div", *cards, kind="cards"), *_verdict(found), bullets([why, *_server(found)])]


def _card(title: str, number: str, words: str) -> Html:
    return tag("div", tag("span", title), tag("strong", number), tag("small", words), kind="card")


def _named(equal: Sequence[str]) -> str:
    return shortened(together(equal, most=2), LONGEST_NAMES)


def _load(load: float) -> str:
    """With enough digits to tell it from 100%."""
    if load == math.inf:
        return "infinite"
    needed = math.ceil(-math.log10(gap)) + 1 if (gap := abs(1 - load)) > SHARP else 0
    return f"{digits.given(100 * load, digits=max(needed, digits.DIGITS))}%"


def _room(found: Readings) -> tuple[tuple[str, str], str]:
    """The number and the words of a card, and a sentence."""
    critical, load, has_losses = found.critical, found.load, _may_lose(found)
    if critical is None or (critical.low, critical.high) == (0, math.inf):
        words = "No formula says how much more demand this system can take. To see it, compare it at higher loads."
        return ("unknown", "no formula gives the system's limit"), words
    if critical.low == math.inf:
        words = "No demand makes the queues grow without end."
        words += " More demand shows in the losses, or in sources that are held up, and in the waits." * has_losses
        return ("no hard limit", "the queues stay finite at any demand"), words
    low, value, high = (100 * (float(each) / load - 1) for each in (critical.low, critical, critical.high))
    end = f"some queue grows without end, and {'losses and ' * has_losses}waits rise steeply well before."
    if critical.error <= SHARP * critical:
        more = digits.share(value / 100, critical.error / load)
        words = f"All arrivals together can grow by {more}, to a load of {_load(float(critical))}. Beyond that, {end}"
        return (more, f"until the system's limit, at a load of {_load(float(critical))}"), words
    reach = min(high - low, low if low > 0 else high) / 100
    least, most = (digits.bound(max(side, 0), reach, side == high) for side in (low, high))
    more = f"at most {most}%" if low <= 0 else f"at least {least}%" if high == math.inf else f"{least}% to {most}%"
    words = f"All arrivals together can grow by {more}. No formula gives the limit itself. Beyond it, {end}"
    return (more, "until the system's limit, which is not known exactly"), words


def _may_lose(found: Readings) -> bool:
    return isinstance(found.model, Model) and any(map(loses, found.model.queues))


def _losses(found: Readings) -> Iterator[Html]:
    if not isinstance(found.model, Model):
        return
    worst = {column: each for column in LOSSES if (each := found.worst(column)) and any(each.reading[:2])}
    for column, each in worst.items():
        title = "Lost customers" if column == "loss_probability" else "Impatient customers"
        yield _overall(found, title, column, each, f"of all arrivals {LOSSES[column]}")
    if not worst:
        yield _card("Lost customers", "none", "everyone who comes is served")


def _waits(found: Readings) -> Iterator[Html]:
    time, unit = found.times[0], found.model.time_unit
    if worst := found.worst(f"mean_{time}"):
        words = "over all customers" if time == "wait" else "in all queues together"
        yield _overall(found, f"Mean {time}", f"mean_{time}", worst, words)
    for level in found.levels[-MOST_PERCENTILES:]:
        if worst := found.worst(quantile_name(level, time)):
            title = (
                f"{percent(level)}% wait at most" if time == "wait" else f"Work, {percent(level)}% of the time at most"
            )
            yield _card(title, worst.reading.written(unit), _where(found, worst))


def _overall(found: Readings, title: str, column: str, worst: Worst, words: str) -> Html:
    """The figure of the whole system with that of the worst queue, or else only that."""

    def written(reading: ShownFigure) -> str:
        return reading.as_share() if column in LOSSES else reading.written(found.model.time_unit)

    if worst.reading.value == math.inf:
        return _card(title, "infinite", f"at {_named(worst.names)}, from rare but very long times; see the percentiles")
    whole = found.whole.get(column, NONE)
    if math.isnan(whole.value):
        return _card(title, written(worst.reading), words if len(found.rows) == 1 else _where(found, worst))
    highest = f"; {written(worst.reading)} {_where(found, worst)}" * (len(found.rows) > 1)
    return _card(title, written(whole), words + highest)


def _where(found: Readings, worst: Worst) -> str:
    if worst.lacking:
        return f"at {_named(worst.names)}, but unknown at {_named(worst.lacking)}"
    rank = ", among the highest" if worst.is_close else ", the highest"
    return f"at {_named(worst.names)}" + rank * (len(found.rows) > 1)


def _verdict(found: Readings) -> Iterator[Html]:
    """Whether the highest percentile keeps to the limit. Where the error leaves that open, it says so."""
    time, level = found.times[0], found.levels[-1]
    if found.limit is None or not (worst := found.worst(column := f"{time}_over")):
        return
    shares = {name: found.rows[equal].get(column, NONE) for equal in found.fed for name in equal}
    missed = [name for name, share in shares.items() if share.value - share.error > 1 - level]
    unsure = [
        name for name, share in shares.items() if not share.value + share.error <= 1 - level and name not in missed
    ]
    limit = digits.given(found.limit, found.model.time_unit)
    aim = f"{percent(level)}% of the waits within {limit}"
    if time == "work":
        aim = f"work within {limit} for {percent(level)}% of the time"
    outcomes = {"missed": missed, "too close to call": unsure}
    verdicts = [f"{words} at {together(names, MOST_NAMED)}" for words, names in outcomes.items() if names]
    share = f" The share beyond the limit is {worst.reading.as_share()} {_where(found, worst)}."
    if isinstance(found.model, Model) and any(queue.capacity for queue in found.model.queues):
        share += " Those who find their queue full do not count."
    verdict = tag("strong", f"The aim of {aim} is {', and '.join(verdicts) or 'met at every queue'}.")
    yield tag("p", verdict, share, kind="warning" if verdicts else "")


def _server(found: Readings) -> Iterator[str]:
    sums = {
        words: ShownFigure.of_sum(shares) for doing, words in _DOINGS.items() if (shares := found.server.get(doing))
    }
    if parts := [f"{share.as_share()} {words}" for words, share in sums.items() if share.value]:
        yield f"Of its time, the server spends {listed(parts)}."
