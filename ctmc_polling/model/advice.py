"""Which other methods answer a question that one method has refused. A method is named only if it is known to."""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

from ctmc_polling.errors import PollingError, UnsupportedError
from ctmc_polling.model import scope
from ctmc_polling.model.arrivals import Batch, PerSlot
from ctmc_polling.model.disciplines import GloballyGated
from ctmc_polling.model.distributions import Geometric, Lomax
from ctmc_polling.model.distributions.measured import Measured, Smooth
from ctmc_polling.model.features import order_is_blind
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.server_routes import Cyclic
from ctmc_polling.model.system import Model

SIMULATED_RARITY = 1e-5  # the samples of a default run hold a few events that are this rare
TRAIN_RARITY = 1e-8  # about the error of a train's probabilities
INVERTED_RARITY = 1e-8  # the same of an inversion that no exponential tail lets tilt


class Question(NamedTuple):
    """What is asked of a model. By default, the means of its summary."""

    law: Literal["summary", "lengths", "work", "wait", "server time"] = "summary"
    at: str = "time"  # the epoch
    queue: int | None = None  # whose wait or whose marginal; None for a joint law or a total
    order: int | None = None  # of a moment; None for any other figure
    is_density: bool = False
    is_by_size: bool = False  # whether the wait is that of a given service time
    rarity: float = 1.0  # the probability that the figure rests on
    time: str = ""  # which one: "wait", "sojourn", "cycle", "visit" or "intervisit"
    observed: int | None = None  # the queue of the epoch
    rank: int | None = None  # of the class within `queue`, if only that is meant


SUMMARY = Question()


def alternatives(model: Model | LevyModel, method: str | None, question: Question = SUMMARY) -> tuple[str, ...]:
    """The methods, other than `method`, that answer the question."""
    return tuple(other for other in scope.methods_for(model) if other != method and answers(model, other, question))


def answers(model: Model | LevyModel, method: str, question: Question = SUMMARY) -> bool:
    """Of a method that takes the model."""
    return not (isinstance(model, Model) and _has_no_answer(model, question)) and _ANSWERS[method](model, question)


@contextlib.contextmanager
def referring(model: Model | LevyModel, method: str | None, question: Question = SUMMARY) -> Iterator[None]:
    """Give the alternatives to a refusal of `method` that asks for them."""
    try:
        yield
    except PollingError as refusal:
        if refusal.refers:
            refusal.alternatives = alternatives(model, method, question._replace(rarity=refusal.rarity))
        raise


class Referral(NamedTuple):
    """The question that a law stands for. A law that belongs to no model has no alternatives."""

    model: Model | LevyModel | None = None
    method: str | None = None
    question: Question = SUMMARY

    def of_queue(self, queue: int, rank: int | None = None) -> "Referral":
        return self._replace(question=self.question._replace(queue=queue, rank=rank))

    def naming(self, order: int | None = None, is_density: bool = False) -> contextlib.AbstractContextManager[None]:
        """`referring`, for one figure of the law."""
        if self.model is None:
            return contextlib.nullcontext()
        return referring(self.model, self.method, self.question._replace(order=order, is_density=is_density))


NO_REFERRAL = Referral()


def with_customers(model: Model | LevyModel) -> Model:
    """The model itself. A Lévy model is refused, with the methods that take it."""
    with referring(model, None):
        return scope.require_customers(model)


def referred(reason: str, model: Model | LevyModel) -> UnsupportedError:
    """The refusal of a formula that belongs to no method."""
    refusal = UnsupportedError(reason)
    refusal.alternatives = alternatives(model, None)
    return refusal


def _has_no_answer(model: Model, question: Question) -> bool:
    """Batch service leaves the work undefined, and in slots nothing has a density."""
    has_batches = any(queue.service_batch > 1 for queue in model.queues)
    return (question.law == "work" and has_batches) or (question.is_density and bool(model.slot))


def _by_simulate(model: Model | LevyModel, question: Question) -> bool:
    return not (question.is_density or question.is_by_size) and question.rarity >= SIMULATED_RARITY


def _by_solve(model: Model | LevyModel, question: Question) -> bool:
    assert isinstance(model, Model)
    if question.law == "wait" and (question.is_by_size or model.queues[question.queue or 0].order != "fcfs"):
        return False
    if scope.SPARSE_CHAIN.takes(model):
        return True
    return _by_embedded_chain(model, question)


def _by_embedded_chain(model: Model, question: Question) -> bool:
    if question.law == "work":
        if model.slot or any(len(set(queue.services)) > 1 or queue.program().budget for queue in model.queues):
            return False
    elif question.law == "wait":
        if len(model.queues[question.queue or 0].classes) > 1 and question.order != 1:
            return False
    elif question.rank is not None and question.at != "time":
        return False
    return question.rarity >= TRAIN_RARITY and scope.embedded_has_moment(model, question.order or 1)


def _by_analyze(model: Model | LevyModel, question: Question) -> bool:
    if isinstance(model, LevyModel):
        return True
    model = scope.plainest(model)
    if question.rarity < INVERTED_RARITY and not _transforms_extend(model):
        return False
    if scope.all_reside(model):
        return _by_residing_times(model, question)
    sighted = [queue for queue, each in enumerate(model.queues) if not order_is_blind(each)]
    if question.law == "summary":
        return all(_has_wait_formula(model, queue, 1) for queue in sighted)
    if question.law == "wait":
        queue = question.queue or 0
        is_of_any_class = bool(model.queues[queue].classes) and question.rank is None
        return not (question.is_by_size and is_of_any_class) and _has_wait_formula(model, queue, question.order)
    needs_blind_orders = question.at.startswith("service") or (question.law, question.at) == ("lengths", "time")
    return not (sighted and needs_blind_orders)


def _by_residing_times(model: Model, question: Question) -> bool:
    if question.law == "wait":
        return model.queues[question.queue or 0].order == "fcfs"
    if question.law == "server time":
        return True
    is_of_one_queue = question.queue is not None or question.order == 1 or len(model.queues) == 1
    if question.law == "work":
        return is_of_one_queue and not question.at.startswith("service")
    is_known = question.law == "summary" or (is_of_one_queue and question.at == "time")
    return is_known and all(map(order_is_blind, model.queues))


def _has_wait_formula(model: Model, queue: int, order: int | None) -> bool:
    own = model.queues[queue]
    if own.order == "fcfs" and order == 1:
        return True
    is_network = any(model.routing) or bool(model.joint_groups)
    is_steady = [isinstance(each.arrivals, Batch | PerSlot | None) and not is_network for each in model.queues]
    is_single = own.arrivals is None and not model.slot
    chances = scope.picking(own.discipline)
    has_global_gate = any(isinstance(each.discipline, GloballyGated) for each in model.queues)
    if own.order == "fcfs" and is_steady[queue] and is_single and not own.classes and chances in ((1, 0), (1, 1)):
        return True
    is_gathered = all(is_steady) and model.route == Cyclic() if has_global_gate else is_steady[queue]
    if own.order in ("ps", "sjf") and (
        any(isinstance(law, Measured | Geometric) for law in own.services) or not (is_single or model.slot)
    ):
        return False
    if own.order != "fcfs":
        return chances == (1, 0) and is_gathered
    if is_gathered and chances in ((1, 0), (1, 1)):
        return True
    return _transforms_extend(model) and not (is_network or has_global_gate)


def _transforms_extend(model: Model) -> bool:
    """Whether `analyze` has each law's transform a little to the left of 0, as far tails and contours need."""
    return not any(isinstance(law, Lomax | Smooth) for law in model.laws())


_ANSWERS = {"solve": _by_solve, "analyze": _by_analyze, "simulate": _by_simulate}
