"""The passage for each kind of time."""

import numpy as np

from ctmc_polling.embedded import controls
from ctmc_polling.embedded.passages.ages import Exponentials, Powers
from ctmc_polling.embedded.passages.customers import customer_course
from ctmc_polling.embedded.passages.following import Followed
from ctmc_polling.embedded.passages.inverting import Passage
from ctmc_polling.embedded.passages.servers import cycle_course, visit_values
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.embedded.visits.spectra import AgeLine

TAIL_ACCURACY = 3.0  # times the level's
FIRST_TAIL_ACCURACY, TAIL_GAIN = 1e-3, 8.0  # the least at the first level, and its gain at each further one
VISIT_TERMS = 4  # times those of a wait, if services have atoms; a visit needs no train


def passage_of(level: Level, kind: str, queue: int, mean: float) -> Passage:
    def following(age: Exponentials | Powers, is_matter: np.ndarray) -> Followed:
        accuracy = level.plan.accuracy
        if age.line.smooth:  # a tail needs three digits, whatever the means need
            accuracy = TAIL_ACCURACY * max(
                accuracy, FIRST_TAIL_ACCURACY / TAIL_GAIN ** (level.plan.degree - controls.FIRST_DEGREE)
            )
        system = level.system.aged(age.line, accuracy)
        if kind == "visit":
            return visit_values(level, system, queue, age)
        course = (
            cycle_course(level, system, queue, age)
            if kind == "cycle"
            else customer_course(level, system, queue, kind == "sojourn", age)
        )
        followed = course.followed(is_matter)
        seconds = course.seconds + system.seconds + controls.PER_FUNCTION * len(age.scales) ** 2
        level.passage_seconds = max(level.passage_seconds, seconds)
        return followed

    if kind == "visit" and mean > 0:
        age = Powers(2, mean)
        _, first, second = visit_values(
            level, level.system.aged(AgeLine(1 / mean, 0.0, 0.0), level.plan.accuracy), queue, age
        ).values
        return Passage(
            following,
            mean * max(second / first / 2, 1.0),
            level.plan.terms * (VISIT_TERMS if level.model.queues[queue].service.atoms() else 1),
        )
    return Passage(following, mean and max(mean, _busy_wait(level) * (kind == "wait")), level.plan.terms)


def _busy_wait(level: Level) -> float:
    """The mean rest of the service in progress. In light traffic the mean wait says nothing of those who do wait."""
    queues = level.model.queues
    shares = np.array([level.share(queue, "serve") for queue in range(len(queues))])
    rests = [queue.service.moment(2) / queue.service.moment(1) / 2 for queue in queues]
    return float(shares @ rests / (shares.sum() or 1.0))
