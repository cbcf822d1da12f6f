"""Which of the methods `solve`, `analyze` and `simulate` take a model, so that a refusal can name one that does.

This judges a model's kind. Whether it is stable, and whether it fits in memory, is for each method to find.
"""

from collections.abc import Iterator, Sequence

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model import disciplines
from ctmc_polling.model.arrivals import Map
from ctmc_polling.model.automaton import Discipline, program_of
from ctmc_polling.model.laws import Law
from ctmc_polling.model.levy import LevyModel
from ctmc_polling.model.processes import LaplaceExponent
from ctmc_polling.model.routes import Cyclic, Random
from ctmc_polling.model.system import Model, Queue

METHODS = ("solve", "analyze", "simulate")


def methods_for(model: Model | LevyModel) -> list[str]:
    """The methods that take this model."""
    return [method for method in METHODS if not any(_obstacles(method, model))]


def advice(model: Model | LevyModel, among: Sequence[str] = METHODS) -> str:
    """The last sentence of a refusal. It names those of the methods `among` that take the model.

    A method that refuses one question, and not the model, lists the methods that answer such a question.
    """
    named = [method for method in methods_for(model) if method in among]
    if not named:
        return "No other method gives this for such a model."
    return f"Use {' or '.join(named)}.".replace(" or ", ", ", max(len(named) - 2, 0))


def require(method: str, model: Model | LevyModel) -> None:
    """Refuse a model that `method` does not take."""
    refuse(_obstacles(method, model), model)


def refuse(obstacles: Iterator[str], model: Model | LevyModel, among: Sequence[str] = METHODS) -> None:
    """Refuse with the first of these reasons, if there is one."""
    if reason := next(obstacles, None):
        raise UnsupportedError(f"{reason} {advice(model, among)}")


def picking(discipline: Discipline) -> tuple[float, float] | None:
    """For a branching discipline: the chance that a customer found is picked, and that its busy period goes on."""
    match discipline:
        case disciplines.Gated() | disciplines.GloballyGated():
            return 1.0, 0.0
        case disciplines.Exhaustive() | disciplines.Bernoulli(p=1.0):
            return 1.0, 1.0
        case disciplines.BinomialGated(p=p):
            return p, 0.0
        case disciplines.BinomialExhaustive(p=p):
            return p, 1.0
        case disciplines.BernoulliType(p=p):
            return 1.0, p
    return None


def is_memoryless(law: Law) -> bool:
    try:
        return len(law._phases().initial) == 1
    except UnsupportedError:
        return False


def order_is_blind(queue: Queue) -> bool:
    """Whether the order of service leaves the queue's length as it is under FCFS."""
    return queue.order in ("fcfs", "lcfs", "ros") or (queue.order == "ps" and is_memoryless(queue.service))


def all_reside(model: Model) -> bool:
    return all(isinstance(queue.discipline, disciplines.Residing) for queue in model.queues)


def _obstacles(method: str, model: Model | LevyModel) -> Iterator[str]:
    if isinstance(model, LevyModel):
        if method == "solve":
            yield "a Lévy model has no customers to count, so it has no chain."
        for i, source in enumerate(model.inputs):
            if method == "simulate" and isinstance(source.process, LaplaceExponent):
                yield f"input {i} is known only by its exponent, which gives no path."
    elif method == "solve":
        yield from _obstacles_to_a_chain(model)
    elif method == "analyze":
        yield from obstacles_to_transforms(model)
        yield from obstacles_to_residing(model) if all_reside(model) else _obstacles_to_branching(model)


def _obstacles_to_a_chain(model: Model) -> Iterator[str]:
    for queue in model.queues:
        laws = [("service", queue.service), ("switchover", queue.switchover)]
        laws += [("discipline", edge.timer) for edge in program_of(queue.discipline).edges]
        for field, law in laws:
            try:
                if law is not None:
                    law._phases()
            except UnsupportedError as error:
                yield f"queue {queue.name!r}: {field}: {error}"
        if not order_is_blind(queue):
            yield (
                f"queue {queue.name!r}: under order = {queue.order!r} the queue lengths depend on every customer's "
                "service time. The chain holds only 'fcfs', 'lcfs' and 'ros', and 'ps' with exponential service."
            )


def obstacles_to_transforms(model: Model) -> Iterator[str]:
    """What breaks the assumptions that all the papers share."""
    for queue in model.queues:
        if queue.capacity is not None:
            yield f"queue {queue.name!r} has capacity = {queue.capacity}, but the transforms assume unbounded queues."
        if isinstance(queue.arrivals, Map):
            yield f"queue {queue.name!r} has Markovian arrivals, but the transforms assume Poisson arrivals."


def obstacles_to_residing(model: Model) -> Iterator[str]:
    """What breaks section 2 of Saxena et al., which extends to switchovers and to any number of queues."""
    stays = [queue.discipline._fixed_stay() for queue in model.queues]
    if not all(stay and is_memoryless(stay) for stay in stays):
        yield "the formulas of Saxena et al. assume an exponential residing time at every queue."
    if model.route != Cyclic():
        yield "the formulas of Saxena et al. assume cyclic order."
    if any(queue.arrivals for queue in model.queues):
        yield "the formulas of Saxena et al. assume arrival rates that do not depend on the server's position."


def _obstacles_to_branching(model: Model) -> Iterator[str]:
    if isinstance(model.route, Random):
        yield "the route is random, but the branching process assumes a fixed order of visits."
    for queue in model.queues:
        chances = picking(queue.discipline)
        if chances is None:
            yield (
                f"queue {queue.name!r} has {queue.discipline._kind} service, which lacks the branching property "
                "(Resing, Property 1). The transforms assume that all queues have it, or that all reside."
            )
        elif not order_is_blind(queue) and chances not in ((1, 0), (1, 1)):
            yield (
                f"queue {queue.name!r} has order = {queue.order!r} under {queue.discipline._kind} service, so who is "
                "left behind depends on service times. The branching property assumes that it does not."
            )
    yield from obstacles_to_a_cycle(model)


def obstacles_to_a_cycle(model: Model) -> Iterator[str]:
    """Without switchovers the server parks after its last stop, and only an arrival starts the next cycle."""
    parks = not any(queue.switchover for queue in model.queues)
    if parks and not any(queue._process._mean_rate(False, model._stops[-1].queue) for queue in model.queues):
        yield "nobody comes while the server is parked, so the system stays empty and has no cycle."
