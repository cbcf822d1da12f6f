"""The cross-checks. Each gives pairs of figures that must agree, or raises the reason why it does not apply."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling import transforms
from ctmc_polling.approximation.region import Truncation
from ctmc_polling.chain.explicit import build_chain
from ctmc_polling.errors import TooLargeError, UnsupportedError
from ctmc_polling.model.advice import with_customers
from ctmc_polling.model.arrivals import ByPosition, FiniteSource
from ctmc_polling.model.disciplines import Actuated, Residing
from ctmc_polling.model.features import may_waste_service, order_is_blind
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.stability import check_stability, check_work_stability, loses, rates_by_place
from ctmc_polling.model.system import Model
from ctmc_polling.perturbation.entry import perturb
from ctmc_polling.results.laws import JointCountLaw, JointWorkLaw
from ctmc_polling.results.result import Result
from ctmc_polling.solving import solve
from ctmc_polling.verification.figures import AnyLaw, Figures, trial_points, typical_sizes
from ctmc_polling.verification.methods import MethodRun, side_by_side

MOST_QUEUES_ASKED = 4
TIME_STRIDE = 3  # leaves a near, a far and a complex point, since each takes an elimination for a time's transform
USUAL_EXPANDED_STATES, MOST_EXPANDED_STATES = 1000, 4000  # the second for the first two customers


class FigurePair(NamedTuple):
    what: str
    first: Figures
    second: Figures


Pairs = Iterator[FigurePair]


def _exact(values: ArrayLike) -> Figures:
    return Figures(np.asarray(values), 1e-12 * np.nan_to_num(np.abs(values), posinf=0))


def _points(kind: str, sizes: np.ndarray) -> np.ndarray:
    """The sizes are rounded, so that all pairs of methods share their points."""
    real, others = trial_points(kind, np.exp2(np.log2(sizes).round()), 8)
    return np.vstack([real[1::2], others[::2], others[-1]])


def _asked(model: Model | LevyModel) -> list[int]:
    return sorted({round(place) for place in np.linspace(0, len(model.queues) - 1, MOST_QUEUES_ASKED)})


def asked_classes(model: Model | LevyModel) -> list[str]:
    """The names of the first and the last class that anyone comes to, at the first few queues that have several."""
    names = []
    for queue in model.queues:
        if isinstance(queue, Queue) and len(coming := [each for each in queue.classes if each.arrival_rate]) > 1:
            names += [f"{queue.name}.{each.name}" for each in (coming[0], coming[-1])]
    return names[:MOST_QUEUES_ASKED]


def _same_transform(
    what: str, question: Callable[[Result], AnyLaw], kind: str, methods: tuple[MethodRun, MethodRun], stride: int = 1
) -> FigurePair:
    laws = [question(method.result) for method in methods]
    points = _points(kind, methods[0].sizes(what, laws[0]))[::stride]
    sides = (functools.partial(method.transform, what, law, points) for method, law in zip(methods, laws, strict=True))
    return FigurePair(what, *side_by_side(*sides))


def _where_known(questions: list[Callable[[], FigurePair]]) -> Pairs:
    """The pairs that both methods can give. If there is none, the first refusal is the reason."""
    refusals = []
    for question in questions:
        try:
            yield question()
        except (UnsupportedError, TooLargeError) as refusal:
            refusals.append(refusal)
    if len(refusals) == len(questions):
        raise refusals[0]


def _joint_and_marginals(
    model: Model | LevyModel,
    what: str,
    kind: str,
    methods: tuple[MethodRun, MethodRun],
    at: str = "time",
    queue: int | None = None,
) -> list[Callable[[], FigurePair]]:
    def law(result: Result) -> JointCountLaw | JointWorkLaw:
        return (result.queue_lengths if kind == "pgf" else result.workload)(at, queue)

    def marginal(name: str) -> Callable[[], FigurePair]:
        return lambda: _same_transform(f"{what} of {name!r}", lambda r: law(r).marginal(name), kind, methods)

    names = [model.names[queue] for queue in _asked(model)]
    return [lambda: _same_transform(f"joint {what}", law, kind, methods), *map(marginal, names)]


def means(model: Model | LevyModel, *methods: MethodRun) -> Pairs:
    columns = ["mean_work"] if isinstance(model, LevyModel) else ["mean_length", "mean_wait"]
    if isinstance(model, Model) and any(queue.patience for queue in model.queues):
        columns.append("abandon_probability")
    for column in columns:
        yield FigurePair(column.replace("_", " "), *(method.column(column) for method in methods))


def lengths(model: Model | LevyModel, first: MethodRun, second: MethodRun) -> Pairs:
    yield from _where_known(_joint_and_marginals(model, "PGF", "pgf", (first, second)))


def workloads(model: Model | LevyModel, first: MethodRun, second: MethodRun) -> Pairs:
    yield from _where_known(_joint_and_marginals(model, "LST", "lst", (first, second)))


def epochs(model: Model | LevyModel, first: MethodRun, second: MethodRun) -> Pairs:
    last = len(model.queues) - 1
    questions = []
    for at in ("visit_start", "visit_end", "service_start", "service_end"):
        for kind in ("pgf", "lst"):
            what = f"{kind.upper()} at a {at.replace('_', ' ')}"
            questions += _joint_and_marginals(model, what, kind, (first, second), at, last)[:2]
    yield from _where_known(questions)


def times(model: Model | LevyModel, first: MethodRun, second: MethodRun) -> Pairs:
    def question(kind: str, queue: str) -> Callable[[], FigurePair]:
        what = f"LST of the {kind.replace('_', ' ')} at {queue!r}"
        return lambda: _same_transform(
            what, lambda result: getattr(result, kind)(queue), "lst", (first, second), TIME_STRIDE
        )

    servers = [question(kind, model.names[0]) for kind in ("cycle_time", "visit_time", "intervisit_time")]
    yield from _where_known([*servers, *(question("sojourn_time", model.names[queue]) for queue in _asked(model))])


def class_lengths(model: Model | LevyModel, first: MethodRun, second: MethodRun) -> Pairs:
    for name in asked_classes(model):
        law = functools.partial(lambda name, result: result.queue_lengths().marginal(name), name)
        yield _same_transform(f"PGF of {name!r}", law, "pgf", (first, second))


def class_times(model: Model | LevyModel, first: MethodRun, second: MethodRun) -> Pairs:
    for name in asked_classes(model):
        law = operator.methodcaller("sojourn_time", name)
        yield _same_transform(f"LST of the sojourn time at {name!r}", law, "lst", (first, second), TIME_STRIDE)


def inversions(model: Model | LevyModel, chain: MethodRun, formulas: MethodRun) -> Pairs:
    def inverted(
        what: str, question: Callable[[Result], AnyLaw], member: str, at: Callable[[AnyLaw], object]
    ) -> Callable[[], FigurePair]:
        def pair() -> FigurePair:
            exact = question(chain.result)
            law = question(formulas.result)
            points = at(exact)
            return FigurePair(
                what, chain.figures(getattr(exact, member)(points)), formulas.figures(getattr(law, member)(points))
            )

        return pair

    few = np.eye(len(model.queues), dtype=int)[:2]
    yield from _where_known(
        [
            inverted(
                "joint probabilities",
                lambda r: r.queue_lengths(),
                "pmf",
                lambda law: [0 * few[0], *few, 2 * few.sum(0)],
            ),
            inverted("a length's tail", lambda r: r.queue_lengths().marginal(0), "ccdf", lambda law: range(6)),
            inverted("a workload's cdf", lambda r: r.workload().marginal(0), "cdf", lambda law: [0, law.mean()]),
        ]
    )


def expansion(model: Model | LevyModel, memory: int) -> Pairs:
    """Both solve one small truncated chain, so only rounding may part them."""
    model = require_customers(model)
    truncation = None
    for total in (1, 2, 3, 5, 8, 12, 20):
        if build_chain(model, Truncation(total=total), memory).states > (
            USUAL_EXPANDED_STATES if total > 2 else MOST_EXPANDED_STATES
        ):
            break
        truncation = Truncation(total=total)
    if truncation is None:
        raise TooLargeError(f"even with one customer the chain has more than {MOST_EXPANDED_STATES:,} states.")
    direct = solve(model, 1e-11, truncation, memory).pi
    expanded = perturb(model, 1e-9, truncation, memory)
    resolvent = expanded.resolvent_of(1.0, expanded.coefficient(0), 1e-13)
    if np.abs(resolvent - direct).sum() > 1e-7:  # rounding far outside the radius, or a fault that this would refuse
        resolvent = expanded.at(1).pi
    yield FigurePair("the stationary vector at ε = 1", Figures(direct, 1e-7 + 0 * direct), _exact(resolvent))
    growth = max(float(np.abs(expanded.coefficient(m)).sum()) ** (1 / m) for m in (10, 20))
    small = 1 / max(4 * growth, 1.0)
    inside = expanded.at(small).pi
    yield FigurePair(
        "the series inside its radius", Figures(inside, 1e-7 + 0 * inside), _exact(expanded.series(small, 20))
    )


def relation_for_lengths(model: Model | LevyModel, method: MethodRun) -> Pairs:
    relations = transforms.VisitRelations.of(method.result)
    law = method.result.queue_lengths()
    z = _points("pgf", typical_sizes(law))

    def pair(at: str = "time", queue: int | None = None) -> Callable[[], FigurePair]:
        what = "PGF over time" if queue is None else f"PGF at a {at.replace('_', ' ')} of {model.names[queue]!r}"
        return lambda: FigurePair(
            what,
            Figures(*relations.pgf(z, at, queue)),
            method.transform(what, method.result.queue_lengths(at, queue), z),
        )

    yield from _where_known(
        [pair(), *(pair(at, queue) for queue in _asked(model) for at in ("service_start", "service_end"))]
    )


def relation_for_work(model: Model | LevyModel, method: MethodRun) -> Pairs:
    relations = transforms.VisitRelations.of(method.result)
    law = method.result.workload()
    s = _points("lst", typical_sizes(law))
    yield FigurePair("LST over time", Figures(*relations.lst(s)), method.transform("joint LST", law, s))


def relation_for_departures(model: Model | LevyModel, method: MethodRun) -> Pairs:
    result, model = method.result, with_customers(model)
    size = len(model.queues)
    transforms.pgf_from_departures(model, [np.ones_like] * size, np.empty((0, size)))  # refuses before the work below
    law = result.queue_lengths()
    laws = [
        result.queue_lengths("service_end", i) if queue.arrival_rate else law for i, queue in enumerate(model.queues)
    ]
    z = _points("pgf", typical_sizes(law))
    error = max(law.resolution() for law in laws)
    yield FigurePair(
        "PGF over time",
        Figures(*transforms.pgf_from_departures(model, laws, z, error)),
        method.transform("joint PGF", law, z),
    )


def functional_equations(model: Model | LevyModel, method: MethodRun) -> Pairs:
    model = with_customers(model)
    transforms.residing_residuals(model, np.sum, np.sum, np.empty((0, 2)))
    first, second = (method.result.workload("visit_end", queue) for queue in (0, 1))
    residuals = transforms.residing_residuals(model, first, second, _points("lst", typical_sizes(first)))
    yield FigurePair(
        "residual",
        Figures(residuals, max(first.resolution(), second.resolution()) + 0 * residuals.real),
        _exact(0 * residuals),
    )


def _flows(model: Model | LevyModel, method: MethodRun) -> tuple[Figures, Figures]:
    """The rates at which customers join each queue and each class, and at which they are served."""
    model = require_customers(model)
    balance = check_stability(model)
    size = len(model.queues)
    of_classes = [each.arrival_rate for queue in model.queues for each in queue.classes]
    if any(isinstance(queue.arrivals, ByPosition) for queue in model.queues):
        is_known = balance.cycle and balance.proven and not model.route.is_dynamic and model.idle == "cycle"
        if not is_known or any(loses(queue) or queue.setup or not _keeps_time(queue) for queue in model.queues):
            raise UnsupportedError("with rates by position, this model does not give the long-run rates.")
        return (_exact([*balance.arrival_rates, *of_classes]),) * 2
    lost, left, held = map(method.column, ("loss_probability", "abandon_probability", "mean_length"))

    def rates(sign: int) -> np.ndarray:
        joining = (1 - lost.values + sign * lost.margins).clip(0, 1)
        served = (joining - left.values + sign * left.margins).clip(0, 1)
        sending = np.ones(size)
        for i in (i for i, queue in enumerate(model.queues) if queue.sources):
            length = held.values[i] - (sign and sign * held.margins[i])
            sending[i] = _sending_share(model.queues[i], length, joining[i])
        offered = rates_by_place(model, True, served[:size] * sending)[:, 0] * sending
        return np.append(offered, of_classes) * [joining, served]

    values = rates(0)
    margins = np.maximum(rates(1) - values, values - rates(-1)) + 1e-12 * values
    return Figures(values[0], margins[0]), Figures(values[1], margins[1])


def _sending_share(queue: Queue, length: float, joining: float) -> float:
    """What finite sources send at this mean length, as a share of their rate while all are idle in continuous time."""
    assert isinstance(queue.arrivals, FiniteSource)
    idle = max(1 - length / queue.arrivals.sources, 0.0)
    if not (hazard := queue.arrivals.rate * (queue.slot or 0.0)):
        return idle
    # Those who leave at a boundary, and they are as many as join, may send at that same boundary.
    chance = -math.expm1(-hazard)
    return idle * chance / max(1 - chance * joining, math.exp(-hazard), 1e-300) / hazard


def _keeps_time(queue: Queue) -> bool:
    """Whether the balance of work gives the length of its visits."""
    if isinstance(queue.discipline, Actuated) or queue.service_batch > 1:
        return False
    return not isinstance(queue.discipline, Residing) or queue.discipline.preemptive


def flow_balance(model: Model | LevyModel, method: MethodRun) -> Pairs:
    if isinstance(model, LevyModel):
        yield FigurePair("share of time at work", _exact(check_work_stability(model)), method.serving())
        return
    rates = _flows(model, method)[1]
    if any(queue.patience and (queue.program().budget or not order_is_blind(queue)) for queue in model.queues):
        raise UnsupportedError("who runs out of patience depends on service times, so the work done is unknown.")
    if any(map(may_waste_service, model.queues)):
        raise UnsupportedError("one who leaves during an interruption takes an unknown part of a service along.")
    most, margins = np.zeros((2, len(model.queues)))
    for row, (queue, rank) in enumerate(model.rows):
        if rank is not None or not model.queues[queue].classes:
            service = model.queues[queue].services[rank or 0].moment(1)
            most[queue] += rates.values[row] * service
            margins[queue] += rates.margins[row] * service
    # A service takes from one customer to a full batch, so there the share is only known to lie in a range.
    least = most / [queue.service_batch for queue in model.queues]
    serving = method.serving()
    yield FigurePair("share of time at work", Figures(serving.values.clip(least, most), margins), serving)


def littles_law(model: Model | LevyModel, method: MethodRun) -> Pairs:
    rates = _flows(model, method)[0]
    held = method.column("mean_length")

    def pair(name: str) -> Callable[[], FigurePair]:
        def question() -> FigurePair:
            source: Any = method.result.sojourn_time(name).source  # only those of `solve` can follow a customer
            # A solution's own mean comes from this very law, so the check follows a customer.
            stay = method.figures(
                source.moment(1) if method.name == "simulation" else source.followed_moment(1, method.result.effort)
            )
            row = model.row(name)
            rate, slack = rates.values[row], rates.margins[row]
            product = Figures(
                rate * stay.values, (rate + slack) * stay.margins + slack * np.nan_to_num(stay.values, posinf=0)
            )
            return FigurePair(f"mean length of {name!r}", Figures(held.values[row], held.margins[row]), product)

        return question

    yield from _where_known(list(map(pair, [*(model.names[queue] for queue in _asked(model)), *asked_classes(model)])))


def conservation(model: Model | LevyModel, method: MethodRun) -> Pairs:
    weights, value = transforms.conservation_law(with_customers(model))
    waits = method.column("mean_wait")
    used = np.flatnonzero(weights > 0)
    if not len(used) or math.isinf(value):
        raise UnsupportedError("the mean waits are infinite, or nobody waits, so the law says nothing.")
    total = Figures(weights[used] @ waits.values[used], weights[used] @ waits.margins[used])
    yield FigurePair("weighted mean waits", _exact(value), total)
