"""What each of the methods `solve`, `analyze` and `simulate` supports. It refuses the rest.

This judges a model's kind. Whether it is stable, and whether it fits in memory, is for each method to find.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.model import disciplines as d
from ctmc_polling.model import distributions as laws
from ctmc_polling.model.arrivals import Batch, ByPosition, FiniteSource, JointArrival, Map, PerSlot, Renewal
from ctmc_polling.model.automata.definition import Automaton, Discipline
from ctmc_polling.model.automata.invariants import can_resume, notices_other_arrivals
from ctmc_polling.model.automata.modes import Decide, Move, Serve, Wait
from ctmc_polling.model.distributions.measured import Discrete, Empirical, Lognormal, Weibull
from ctmc_polling.model.features import Feature, Trait, Use, features, is_memoryless, order_is_blind
from ctmc_polling.model.levy import processes
from ctmc_polling.model.levy import system as levy
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.offsets import lasting_offsets
from ctmc_polling.model.queues import CustomerClass, Queue
from ctmc_polling.model.server_routes import Changeover, Cyclic, LongestQueue, Priority, Random, Table
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import validation

METHODS = ("solve", "analyze", "simulate")

LEAST_SHAPE = (
    4  # of a Lomax law in the embedded chain: the variance of a length needs a third moment, and its error a fourth
)

Features = set[Hashable]  # each a Feature

PHASE_TYPE: Features = {
    laws.Exponential,
    "rate",
    "mean",
    laws.Erlang,
    laws.Hyperexponential,
    laws.PhaseType,
    laws.TwoMoment,
}
MEASURED: Features = {Discrete, Empirical, Lognormal, Weibull}
ANY_LAW: Features = PHASE_TYPE | MEASURED | {laws.Deterministic, laws.Gamma, laws.Uniform, laws.Lomax}
CUSTOMERS: Features = {Model, Queue, "name", "arrival_rate", "service", "switchover", "order", Cyclic}
BRANCHING: Features = {d.Exhaustive, d.Gated, d.GloballyGated, d.BinomialGated, d.BinomialExhaustive, d.BernoulliType}
LIMITED: Features = {d.KLimited, "gated", d.Bernoulli, d.Decrementing, d.TimeLimited, "preemptive", d.Residing}
AUTOMATA: Features = {Automaton, "at_cycle_start", "gate", Decide, Serve, Wait, Move}
AUTOMATA |= {"when", "chance", "do", "timer", "on_timer", "on_arrival"}
CHANGEOVERS: Features = {"changeovers", Changeover}
NETWORKS: Features = {"routing", "joint_arrivals", JointArrival}
CLASSES: Features = {"classes", CustomerClass}
LOCAL: Features = CUSTOMERS | BRANCHING | LIMITED | AUTOMATA | {"capacity", "setup", "patience", "route", Table}
LOCAL = (LOCAL | {"arrivals", Map, Batch, Renewal, ByPosition}) - {d.GloballyGated, "at_cycle_start"}
LOCAL |= CHANGEOVERS | {"idle", Random, "service_batch", FiniteSource} | CLASSES
MARKOVIAN: Features = LOCAL | NETWORKS | {d.GloballyGated, "at_cycle_start", LongestQueue, Priority, Trait.SUM_IN_GUARD}
SLOTS: Features = {"slot", laws.Geometric, PerSlot}
FIXED_TIMES: Features = SLOTS | {d.WorkLimited, d.DeficitRoundRobin, d.Actuated, "gap"}
WORK: Features = {LevyModel, levy.LevyQueue, "name", "switchover", "server_variance", levy.Input, "during"}
WORK |= {d.Exhaustive, d.Gated, d.GloballyGated, levy.PExhaustive, levy.Mixture, levy.Composition}
WORK |= {processes.Drift, processes.CompoundPoisson, processes.GammaProcess}


class Scope(NamedTuple):
    """An allow-list. `assumptions` yields the reasons why supported features do not go together."""

    name: str
    supported: Features
    reason: Callable[[Use], str] = lambda use: ""
    assumptions: Callable[[Model], Iterator[str]] = lambda model: iter(())

    def takes(self, model: Model | LevyModel) -> bool:
        return not any(self.obstacles(model))

    def require(self, model: Model | LevyModel) -> None:
        if reason := next(self.obstacles(model), None):
            raise UnsupportedError(reason, refers=True)

    def obstacles(self, model: Model | LevyModel) -> Iterator[str]:
        for use in features(model):
            if use.feature not in self.supported:
                yield f"{use.where} has {use.words}, which {self.name} does not cover. {self.reason(use)}".strip()
        if isinstance(model, Model):
            yield from self.assumptions(model)


def methods_for(model: Model | LevyModel) -> list[str]:
    """The methods that take this model."""
    return [method for method in METHODS if any(scope.takes(seen) for scope, seen in _tries(method, model))]


def require(method: str, model: Model | LevyModel) -> None:
    """Refuse a model that `method` does not take."""
    tries = _tries(method, model)
    if not any(scope.takes(seen) for scope, seen in tries):
        scope, seen = tries[-1]
        scope.require(seen)


def require_model(model: object) -> None:
    if not isinstance(model, Model | LevyModel):
        raise ModelError(f"expected a Model or a LevyModel, not {validation.shown(model)}. Build one with load_model.")


def require_customers(model: object) -> Model:
    if isinstance(model, LevyModel):
        raise UnsupportedError(
            "a Lévy model has work but no customers, so it has no chain and no queue lengths.", refers=True
        )
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {validation.shown(model)}. Build one with Model or load_model.")
    return model


def picking(discipline: Discipline) -> tuple[float, float] | None:
    """For a branching discipline: the chance that a customer found is picked, and that its busy period goes on."""
    match discipline:
        case d.Gated() | d.GloballyGated():
            return 1.0, 0.0
        case d.Exhaustive() | d.Bernoulli(p=1.0):
            return 1.0, 1.0
        case d.BinomialGated(p=p):
            return p, 0.0
        case d.BinomialExhaustive(p=p):
            return p, 1.0
        case d.BernoulliType(p=p):
            return 1.0, p
    return None


def plainest(model: Model) -> Model:
    """The same system as the formulas see it: with named disciplines, and without a class that is its queue's only."""
    model = model.with_named_disciplines()
    if not any(len(queue.classes) == 1 for queue in model.queues):
        return model
    queues = [
        dataclasses.replace(queue, classes=(), arrival_rate=queue.classes[0].arrival_rate, service=queue.services[0])
        if len(queue.classes) == 1
        else queue
        for queue in model.queues
    ]
    return dataclasses.replace(model, queues=queues)


def all_reside(model: Model) -> bool:
    return all(isinstance(queue.discipline, d.Residing) for queue in model.queues)


def embedded_has_moment(model: Model, order: int) -> bool:
    """A moment of a length or a wait needs the next moment of each law, and its error one more."""
    return all(law.moment(order + 2) < math.inf for law in model.laws() if isinstance(law, laws.Lomax))


def obstacles_to_a_cycle(model: Model) -> Iterator[str]:
    """Without switchovers the server parks after its last stop, and only an arrival starts the next cycle."""
    is_woken = any(queue.arrival_process.mean_rate(False, model.stops[-1].queue) for queue in model.queues)
    if not (is_woken or model.joint_groups or any(map(model.mean_switchover, model.stops))):
        yield "nobody comes while the server is parked, so the system stays empty and has no cycle."


def _branching_assumptions(model: Model) -> Iterator[str]:
    for queue in model.queues:
        chances = picking(queue.discipline)
        if chances is None:
            yield f"queue {queue.name!r} has {queue.discipline.kind} service. {_NOT_BRANCHING}"
        elif not order_is_blind(queue) and chances not in ((1, 0), (1, 1)):
            yield (
                f"queue {queue.name!r} has order = {queue.order!r} under {queue.discipline.kind} service, so who is "
                "left behind depends on service times. The branching property assumes that it does not."
            )
        elif queue.classes and chances not in ((1, 0), (1, 1)):
            yield (
                f"queue {queue.name!r} has classes under {queue.discipline.kind} service, so who is left behind "
                "depends on the classes of others. The transforms take classes under gated and exhaustive service."
            )
    yield from obstacles_to_a_cycle(model)


def _residing_assumptions(model: Model) -> Iterator[str]:
    """Section 2 of Saxena et al., which extends to switchovers and to any number of queues."""
    stays = [queue.discipline.fixed_stay() for queue in model.queues]
    if not all(stay and is_memoryless(stay) for stay in stays):
        yield "the formulas of Saxena et al. assume an exponential residing time at every queue."


def _clashes(model: Model, solver: str, pairs: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Features that a solver takes, but not together at one queue."""
    for queue, program in zip(model.queues, model.programs, strict=True):
        has = {
            "classes": len(queue.classes) > 1,
            "batch service": queue.service_batch > 1,
            "patience": queue.patience,
            "routing": queue.routing,
            "a budget": program.budget,
            "a gap": program.gap,
            "interrupted services": can_resume(program),
            "your own automaton": isinstance(own := d.named(queue.discipline), Automaton),
            "a gate in your own automaton": isinstance(own, Automaton) and own.gate,
            _RESUMED_BATCH: program.ahead is not None and can_resume(program),
            "slots": model.slot,
            "Markovian arrivals": isinstance(queue.arrivals, Map),
            "rates by position": isinstance(queue.arrivals, ByPosition),
            "finite sources": queue.sources,
            "a server that stays": model.idle == "stay",
        }
        for first, second in ((first, second) for first, seconds in pairs.items() for second in seconds):
            if has[first] and has[second]:
                yield f"queue {queue.name!r} has both {first} and {second}, which {solver} does not take together."


def _sparse_assumptions(model: Model) -> Iterator[str]:
    return _clashes(model, "the sparse chain", _SPARSE_CLASHES)


def _embedded_assumptions(model: Model) -> Iterator[str]:
    """A visit knows its own queue and nothing else."""
    yield from lasting_offsets(model)
    yield from _clashes(model, "the embedded chain", _EMBEDDED_CLASHES)
    for queue, program in zip(model.queues, model.programs, strict=True):
        if program.watched:
            yield f"the discipline of queue {queue.name!r} reads a length by its queue's name. {_NOT_LOCAL}"
        if len(model.queues) > 1 and notices_other_arrivals(program):
            yield f"the discipline of queue {queue.name!r} changes course at an arrival to any queue. {_NOT_LOCAL}"
        if isinstance(own := queue.discipline, d.Actuated) and own.minimum < own.gap == program.gap:
            yield (
                f"queue {queue.name!r} has a gap above its minimum, so its visits depend on when the latest customer "
                "came before them. The embedded chain does not keep that time."
            )
        has_fixed_gaps = isinstance(queue.arrivals, Renewal) and queue.arrivals.interarrival.atoms()
        if has_fixed_gaps and queue.service.atoms() and not model.slot:
            yield f"the arrivals and the services of queue {queue.name!r} both take fixed values. {_NO_TIES}"
    streams = [queue.arrivals.interarrival for queue in model.queues if isinstance(queue.arrivals, Renewal)]
    if sum(law.atoms() is not None for law in streams) > 1 and not model.slot:
        yield f"the times between arrivals take fixed values at several queues, which may so keep in step. {_NO_TIES}"
    if model.parks:
        yield from obstacles_to_a_cycle(model)
    for law in model.laws():
        if isinstance(law, laws.Lomax) and law.shape <= LEAST_SHAPE:
            yield (
                f"a Lomax law has the shape {law.shape:g}, and so too few moments for the embedded chain, which needs "
                f"a shape above {LEAST_SHAPE}."
            )


def _why_not_embedded(use: Use) -> str:
    if use.feature == Trait.SUM_IN_GUARD:
        return "Only the sparse chain does, and only with phase-type times."
    return _why_no_chain(use) if isinstance(use.feature, Trait) else _NOT_LOCAL


def _why_no_chain(use: Use) -> str:
    if use.feature == Trait.AGEING_PATIENCE:
        return "The chain holds only exponential patience."
    if use.feature in FIXED_TIMES:
        return "It needs fixed times, which no finite Markov chain in continuous time has."
    if isinstance(use.value, laws.Law):
        return f"It has no finite Markov chain, unless it is approximated by {use.value.fit()}."
    if use.feature == Trait.SIZE_BASED_ORDER:
        return "The chain holds 'fcfs', and without a budget also 'lcfs', 'ros', and 'ps' with exponential service."
    return ""


_NOT_LOCAL = "That ties distant queues together, which only the sparse chain can do, and only with phase-type times."
_NO_TIES = (
    "The embedded chain smooths the times between arrivals, so it cannot tell which event comes first. If all times "
    "are whole slots, give the model its slot, which settles that order."
)
# A batch that resumes may hold more than the counter has left.
_RESUMED_BATCH = "an automaton that counts customers down and interrupts services"
_SPARSE_CLASHES = {
    "classes": ("patience", "batch service", "a gate in your own automaton"),
    "batch service": ("patience", "routing", _RESUMED_BATCH),
}
_EMBEDDED_CLASHES = {
    "a budget": ("patience", "batch service", "classes"),
    "classes": (*_SPARSE_CLASHES["classes"], "interrupted services", "a gap"),
    "batch service": ("patience", "your own automaton"),
    "slots": (
        "patience",
        "Markovian arrivals",
        "rates by position",
        "finite sources",
        "a server that stays",
    ),
}
_NOT_BRANCHING = (
    "It lacks the branching property (Resing, Property 1). The transforms assume that all queues have it, "
    "or that all have residing times."
)
_ASSUMED: Mapping[Feature, str] = {
    "capacity": "The transforms assume unbounded queues.",
    Map: "The transforms assume Poisson arrivals, not Markovian arrivals.",
    Renewal: "The transforms assume Poisson arrivals.",
    **dict.fromkeys((Random, LongestQueue, Priority, "idle"), "The transforms assume a fixed order of visits."),
    "setup": "The transforms assume that the time between two visits does not depend on the queues.",
    "patience": "The transforms assume that all wait until they are served.",
    **dict.fromkeys((Batch, "joint_arrivals", "routing"), "These formulas assume single arrivals from outside."),
    ByPosition: "These formulas assume arrival rates that do not depend on the server's position.",
    "service_batch": "These formulas assume that customers are served one by one.",
    FiniteSource: "The transforms assume arrivals that do not depend on the queue's length.",
    **dict.fromkeys(("slot", laws.Geometric, PerSlot), "These formulas assume continuous time."),
    **dict.fromkeys(("classes", CustomerClass), "These formulas assume that a queue's customers are all alike."),
    Table: "These formulas assume cyclic order.",
}


def _why_no_transform(use: Use) -> str:
    if use.feature in BRANCHING:
        return "These formulas assume a residing time at every queue."
    return _NOT_BRANCHING if isinstance(use.value, Discipline) else _ASSUMED.get(use.feature, "")


_TRANSFORMED = CUSTOMERS | ANY_LAW | {Trait.SIZE_BASED_ORDER, "arrivals", "route"}

SPARSE_CHAIN = Scope("the sparse chain", MARKOVIAN | PHASE_TYPE, _why_no_chain, _sparse_assumptions)
EMBEDDED_CHAIN = Scope("the embedded chain", LOCAL | ANY_LAW | FIXED_TIMES, _why_not_embedded, _embedded_assumptions)
BRANCHING_PROCESS = Scope(
    "the transform method",
    _TRANSFORMED | BRANCHING | CHANGEOVERS | NETWORKS | SLOTS | CLASSES | {d.Bernoulli, ByPosition, Batch, Table},
    _why_no_transform,
    _branching_assumptions,
)
RESIDING_TIMES = Scope(
    "the transform method", _TRANSFORMED | CHANGEOVERS | {d.Residing}, _why_no_transform, _residing_assumptions
)
LEVY_TRANSFORMS = Scope("the transform method", WORK | ANY_LAW | {processes.LaplaceExponent})
# The relations between transforms hold under any discipline and route.
RELATIONS = Scope("this relation", _TRANSFORMED | BRANCHING | LIMITED | AUTOMATA | {Table, Random}, _why_no_transform)
SIMULATOR = Scope(
    "the simulator",
    MARKOVIAN | WORK | ANY_LAW | FIXED_TIMES | set(Trait),
    lambda use: (
        "A Laplace exponent alone does not say how to draw a path." * (use.feature == processes.LaplaceExponent)
    ),
    lasting_offsets,
)


def _tries(method: str, model: Model | LevyModel) -> list[tuple[Scope, Model | LevyModel]]:
    """The scopes of a method, each with the model as it sees it. The last one words a refusal."""
    if method == "solve":
        is_general = any(use.feature in (ANY_LAW | FIXED_TIMES) - PHASE_TYPE for use in features(model))
        solvers = [(EMBEDDED_CHAIN, model), (SPARSE_CHAIN, model)]
        return solvers[::-1] if is_general else solvers
    if method == "simulate":
        return [(SIMULATOR, model)]
    if isinstance(model, LevyModel):
        return [(LEVY_TRANSFORMS, model)]
    named = plainest(model)
    return [(RESIDING_TIMES if all_reside(named) else BRANCHING_PROCESS, named)]
