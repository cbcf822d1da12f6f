"""The passage for each kind of time."""

import functools

import numpy as np

from ctmc_polling.embedded import controls
from ctmc_polling.embedded.passages.ages import Exponentials, Powers
from ctmc_polling.embedded.passages.customers import customer_course
from ctmc_polling.embedded.passages.following import Followed
from ctmc_polling.embedded.passages.little import little_of
from ctmc_polling.embedded.passages.passage import Limits, Passage
from ctmc_polling.embedded.passages.ripples import Ripples
from ctmc_polling.embedded.passages.servers import course_to_start, visit_values, without_visits
from ctmc_polling.embedded.search import levels
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.embedded.search.reaches import tagged_reach
from ctmc_polling.embedded.visits.spectra import AgeLine

TAIL_ACCURACY = 1.6  # times the level's
FIRST_TAIL_ACCURACY, TAIL_GAIN = 1e-3, 8.0  # the least at the first level, and its gain at each further one
MOST_EXCESS = 10.0  # over the mean, since a rare length has few digits
UNFELT_SHARE, LEAST_UNFELT = 0.1, 1e-9  # of the accuracy, and at least: the chance of more services than are followed
GRAIN_SERVICES = 10.0  # in a grain, so that a transform follows some waves in each service
NOISE_SHARE = 1.5  # of that accuracy: the blur that its errors can cause
# A series is not sharpened beyond so many nominal seconds, or so many times those of its level.
SHARPENED_SECONDS, SHARPENED_LEVELS = 2.0, 12.0


def passage_of(level: Level, kind: str, row: int, mean: float) -> Passage:
    """Of one of the model's rows."""
    queue, rank = level.model.rows[row]
    classes = level.system.stations[queue].traffic((True, 0)).classes
    shares = dict(enumerate(classes.shares.tolist())) if classes and rank is None else {rank or 0: 1.0}
    # A tail needs three digits, whatever the means need.
    coarse = FIRST_TAIL_ACCURACY / TAIL_GAIN ** (level.plan.degree - controls.FIRST_DEGREE)
    coarse = TAIL_ACCURACY * max(level.plan.accuracy, coarse)
    grain = GRAIN_SERVICES * max(each.service.moment(1) for each in level.model.queues)
    seconds = max(SHARPENED_SECONDS, SHARPENED_LEVELS * level.seconds)
    limits = Limits(NOISE_SHARE * coarse, seconds, Ripples(level, kind, queue), grain, level.model.slot)
    spent: list[float] = []
    without, origins = (
        without_visits(level, queue) if kind == "intervisit" else (level, level.system.itinerary.starts[queue])
    )

    def following(age: Exponentials | Powers, is_matter: np.ndarray) -> Followed:
        seen = _for_tagging(level, queue) if kind in ("wait", "sojourn") else without
        system = seen.system.aged(age.line, coarse if age.line.smooth else level.plan.accuracy)
        if kind == "visit":
            return visit_values(level, system, queue, age)
        if kind in ("cycle", "intervisit"):
            courses = [(1.0, course_to_start(seen, system, queue, age, origins))]
        else:
            course_of = functools.partial(customer_course, seen, system, queue, with_service=kind == "sojourn", age=age)
            courses = [(share, course_of(each)) for each, share in shares.items() if share]
        values, lacking = sum(share * np.array(course.followed(is_matter)[:2]) for share, course in courses)  # type: ignore[misc]
        seconds = sum(course.seconds for _, course in courses) + system.seconds + system.fitting
        seconds += controls.PER_FUNCTION * len(age.scales) ** 2
        spent.append(seconds)
        level.passage_seconds = max(level.passage_seconds, sum(spent))
        return Followed(values, lacking, seconds, system.fitting)

    if kind == "visit" and mean > 0:
        system = level.system.aged(AgeLine(1 / mean, 0.0, 0.0), level.plan.accuracy)
        _, first, second = visit_values(level, system, queue, Powers(2, mean)).values
        return Passage(following, mean * max(second / first / 2, 1.0), level.plan.terms, limits)
    scale = max(mean, _busy_wait(level) * (kind == "wait"))
    if kind in ("wait", "sojourn") and level.model.queues[queue].arrivals is None and rank is None:
        scale = min(max(scale, _mean_excess(level, queue)), MOST_EXCESS * scale)
    return Passage(following, mean and scale, level.plan.terms, limits, little_of(level, kind, queue))


def _for_tagging(level: Level, queue: int) -> Level:
    """The same, with a machine for this queue that is large enough for a tagged customer."""

    def make() -> Level:
        reach = tagged_reach(level.model, queue, station, max(UNFELT_SHARE * level.plan.accuracy, LEAST_UNFELT))
        profiles = tuple(
            each._replace(reach=reach) if each is station.profile else each for each in level.plan.profiles
        )
        if reach == station.profile.reach:
            return level
        return levels.solved(
            level.model, level.plan._replace(profiles=profiles), level, level.found.error, level.change
        )

    station = level.system.stations[queue]
    return level.keeping(make, "tagging", station) if station.profile.reach else level


def _mean_excess(level: Level, queue: int) -> float:
    """E S² / (2 E S) for the sojourn S, by the distributional form of Little's law. It is the scale of the tail."""
    law, rate = level.marginals[queue], level.joining(queue)
    counts = level.cells[queue].points
    return float(law @ (counts * (counts - 1)) / (2 * rate * (law @ counts) or 1.0))


def _busy_wait(level: Level) -> float:
    """The mean rest of the service in progress. In light traffic the mean wait says nothing of those who do wait."""
    queues = level.model.queues
    shares = np.array([level.share(queue, "serve") for queue in range(len(queues))])
    rests = [queue.service.moment(2) / queue.service.moment(1) / 2 for queue in queues]
    return float(shares @ rests / (shares.sum() or 1.0))
