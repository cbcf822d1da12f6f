"""What the model's own times say of a decay rate, with no law of the solution.

A time T that holds the server, and whose tail has the rate ν, is part of some cycles and waits, and lets λT customers
gather at a queue. So those figures decay no faster than T makes them. A figure that is at most a sum of a bounded
number of the model's times decays at least as fast as the slowest of them.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ctmc_polling.model import disciplines as d
from ctmc_polling.model import scope
from ctmc_polling.model.advice import Question
from ctmc_polling.model.arrivals import Batch, ByPosition, Map, PerSlot, Renewal
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.distributions import ClassMixture, Law
from ctmc_polling.model.features import order_is_blind
from ctmc_polling.model.levy.processes import CompoundPoisson
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.stability import loses
from ctmc_polling.model.system import Model

_SERVE_THE_FIRST = d.Exhaustive, d.Gated, d.GloballyGated, d.KLimited, d.Bernoulli, d.BernoulliType, d.Decrementing


class RateRange(NamedTuple):
    low: float = 0.0
    high: float = math.inf

    def within(self, other: "RateRange") -> "RateRange":
        return RateRange(max(self.low, other.low), min(self.high, other.high))


ENDLESS = RateRange(math.inf, math.inf)


def proven_range(model: Model | LevyModel, question: Question) -> RateRange:
    if isinstance(model, LevyModel):
        return _of_work(model, question)
    if model.slot and any(loses(queue) and _never_pauses(queue) for queue in model.queues):
        return RateRange()  # it may hold the server for ever, or keep in step with it
    times = _ModelTimes(model)
    if question.law == "server time":
        return times.of_server(question.queue or 0, question.time)
    if question.law == "wait":
        return times.of_customer(question.queue or 0, question.rank, question.time == "sojourn")
    ranges = [times.of_content(queue, question) for queue in queues_of(model, question)]
    return RateRange(*map(min, zip(*ranges, strict=True)))


def queues_of(model: Model | LevyModel, question: Question) -> list[int]:
    return list(range(len(model.queues))) if question.queue is None else [question.queue]


def felt_times(model: Model | LevyModel, question: Question) -> set[Law]:
    """The laws whose long values may lengthen the figure."""
    if isinstance(model, LevyModel):
        jumps = [source.process.jump for source in model.inputs if isinstance(source.process, CompoundPoisson)]
        return {law for law in (*jumps, *(queue.switchover for queue in model.queues)) if law}
    laws: set[Law | None] = {law for stop in model.stops for law in model.switchovers(stop)}
    for j, (queue, program) in enumerate(zip(model.queues, model.programs, strict=True)):
        laws |= {edge.timer for edge in program.edges}
        if model.fed[j]:
            laws.add(queue.setup)
            if is_felt(model, j, question):
                laws.update(service_laws(queue))
        if isinstance(queue.arrivals, Renewal) and question.law == "server time":
            laws.add(queue.arrivals.interarrival)
    return {law for law in laws if law}


def service_laws(queue: Queue) -> dict[Law, float]:
    """Those that its customers have, each with its share of them."""
    if not isinstance(queue.service, ClassMixture):
        return {queue.service: 1.0}
    pairs = list(zip(queue.service.laws, queue.service.shares, strict=True))
    return {law: sum(share for other, share in pairs if other == law) for law, _ in pairs}


def is_felt(model: Model, queue: int, question: Question) -> bool:
    """Whether what the queue holds may matter. It does not to others, if the server stays for a time of its own."""
    own = model.queues[queue]
    is_tied = own.setup or own.routing or queue in model.watched() or model.route.is_dynamic or model.idle == "stay"
    is_asked = queue in queues_of(model, question) and question.law != "server time"
    is_seen = question.observed == queue and question.at.startswith("service")
    return bool(model.fed[queue] and (own.discipline.fixed_stay() is None or is_tied or is_asked or is_seen))


def _never_pauses(queue: Queue) -> bool:
    """Whether the time between its arrivals is bounded."""
    if isinstance(queue.arrivals, Renewal):
        return queue.arrivals.interarrival.longest < math.inf
    return isinstance(queue.arrivals, PerSlot) and not queue.arrivals.probabilities[0]


def _slowest(laws: Iterable[Law | None]) -> float:
    return min((law.tail_rate for law in laws if law), default=math.inf)


def _of_work(model: LevyModel, question: Question) -> RateRange:
    """A long switchover or a large jump makes a long cycle, in which work gathers at each queue that gets any."""
    sources = [source for source in model.inputs if source.process.cumulant(1) and any(source.weights)]
    is_fed = any(source.weights[queue] for source in sources for queue in queues_of(model, question))
    if question.law == "work" and not is_fed:
        return ENDLESS
    is_whole = question.time == "cycle" or (question.law, question.at) == ("work", "time")
    laws = [source.process.jump for source in sources if isinstance(source.process, CompoundPoisson)]
    is_heavy = not _slowest([*laws, *(queue.switchover for queue in model.queues)])
    return RateRange(0.0, 0.0) if is_heavy and is_whole and not any(each.during for each in sources) else RateRange()


class _ModelTimes:
    def __init__(self, model: Model) -> None:
        self._model, self._queues = model, model.queues
        self._switchovers = {law for stop in model.stops for law in model.switchovers(stop)}
        self._has_places = any(isinstance(queue.arrivals, ByPosition) for queue in model.queues)

    def of_server(self, queue: int, time: str) -> RateRange:
        visit, away = self._visit(queue), self._away(queue)
        if self._model.parks or self._model.idle == "stay":
            away = RateRange(*map(min, away, self._rest()))
        if time == "visit":
            chances = scope.picking(self._queues[queue].discipline)
            share = chances[0] * self._gathering(queue) * self._queues[queue].least_work if chances else 0.0
            return visit.within(RateRange(0.0, self._away(queue).high / share if share else math.inf))
        return away if time == "intervisit" else RateRange(*map(min, visit, away))

    def of_customer(self, queue: int, rank: int | None, with_service: bool) -> RateRange:
        own, away = self._queues[queue], self._away(queue)
        ahead = own.service.tail_rate if own.room != 1 else math.inf
        low, high = 0.0, math.inf
        if own.patience and not self._may_interrupt(queue):
            low = own.patience.tail_rate
        is_overtaken = own.order != "fcfs" or (len(own.classes) > 1 and rank != 0)
        # A credit grows until the first in line fits, which for a bounded service takes a bounded number of visits.
        is_soon_served = isinstance(own.discipline, d.Actuated) or (
            own.program().budget and own.service.longest < math.inf
        )
        if own.room and not is_overtaken and (isinstance(own.discipline, _SERVE_THE_FIRST) or is_soon_served):
            low = max(low, min(ahead, away.low))
        if self._steady_rate(queue) and not own.patience:
            may_fill = own.room and own.service_batch > 1  # nobody can join during the service of a full queue
            high = min(away.high, math.inf if own.order == "ps" or may_fill else ahead)
        service = (own.service if rank is None else own.services[rank]).tail_rate if with_service else math.inf
        return RateRange(min(low, service), min(high, service if self._is_served(queue) else math.inf))

    def of_content(self, queue: int, question: Question) -> RateRange:
        own, is_work = self._queues[queue], question.law == "work"
        at = question.at if question.observed in (None, queue) else "elsewhere"
        is_exhaustive = scope.picking(own.discipline) == (1, 1)
        share = 1.0
        if question.rank is not None and self._model.fed[queue]:
            share = own.classes[question.rank].arrival_rate / self._steady_rate(queue)
        if not (self._model.fed[queue] and share) or (is_exhaustive and at == "visit_end"):
            return ENDLESS
        service = own.service.tail_rate if is_work else math.inf
        high = service if at in ("time", "visit_start", "service_start") and self._steady_rate(queue) else math.inf
        is_brief = is_exhaustive and at == "visit_start" and self._away(queue).low == math.inf
        if self._is_short(queue) or (is_brief and self._comes_evenly(queue)):
            return RateRange(service, high)
        # The times in which customers gather who are still there at the epoch
        keeps_most = isinstance(own.discipline, d.KLimited) or at in ("service_start", "service_end")
        keeps_all = at == "time" or (keeps_most and own.service_batch < math.inf)
        blocking = self._away(queue).high if keeps_all or at == "visit_start" else math.inf
        if own.order != "ps" and (keeps_all or (scope.picking(own.discipline) == (1, 0) and at != "elsewhere")):
            blocking = min(blocking, own.service.tail_rate)
        if rate := self._gathering(queue) * share:
            # By Jensen's inequality, log E exp(θN) is at least θ·E N. Of a Poisson number it is (e^θ − 1)·E N.
            if is_work:
                high = min(high, blocking / (rate * own.service.moment(1)))
            else:
                is_poisson = not isinstance(own.arrivals, Map | Renewal | PerSlot)
                high = math.log1p(blocking / rate) if is_poisson else blocking / rate
        return RateRange(0.0, high)

    def _visit(self, queue: int) -> RateRange:
        own = self._queues[queue]
        service = own.service.tail_rate if self._model.fed[queue] else math.inf
        high = service if self._is_served(queue) and not self._may_interrupt(queue) else math.inf
        if own.order == "ps" and not order_is_blind(own):  # the time to the next departure is then no single service
            service = 0.0
        match own.discipline:
            case Automaton():
                return RateRange(0.0, high)
            case d.Residing(time=time, preemptive=preemptive):
                return RateRange(min(time.tail_rate, math.inf if preemptive else service), min(time.tail_rate, high))
            case _ if not self._model.fed[queue]:
                return ENDLESS
            case d.WorkLimited() | d.DeficitRoundRobin() if own.program().budget and own.service.longest < math.inf:
                return ENDLESS
            case d.Actuated(maximum=maximum) if maximum < math.inf:
                return RateRange(service, high)
            case d.TimeLimited(timer=timer, preemptive=preemptive):
                return RateRange(min(timer.tail_rate, math.inf if preemptive else service), high)
        is_gated = own.program().gate is not None
        is_limited = isinstance(own.discipline, d.KLimited) or own.discipline == d.Bernoulli(0)
        return RateRange(service if is_limited or (is_gated and self._is_short(queue)) else 0.0, high)

    def _away(self, queue: int) -> RateRange:
        """From the end of a visit to the start of the next, apart from any rest in an empty system."""
        model, everyone = self._model, range(len(self._queues))
        visits = [self._visit(other) for other in everyone if other != queue]
        # A server that stays may never leave the only queue that has customers.
        moves = model.idle == "cycle" or sum(map(self._is_served, everyone)) > 1
        setups = [(self._queues[j].setup, moves and self._is_served(j)) for j in everyone if model.fed[j]]
        taken = self._switchovers if moves and not model.route.is_dynamic else set()
        high = min([_slowest([*taken, *(law for law, is_sure in setups if is_sure)]), *(each.high for each in visits)])
        low = min([_slowest([*self._switchovers, *(law for law, _ in setups)]), *(each.low for each in visits)])
        is_in_turn = all(len(stop.followers) == 1 for stop in model.stops) and model.idle == "cycle"
        return RateRange(low if is_in_turn or not visits else 0.0, high)

    def _rest(self) -> RateRange:
        """The time until anybody comes."""
        rates = [
            queue.arrivals.rate if isinstance(queue.arrivals, Batch) else queue.arrival_rate for queue in self._queues
        ]
        if None in rates:
            return RateRange()
        rate = sum(filter(None, rates)) + sum(rate for rate, _ in self._model.joint_groups)
        return RateRange(rate, rate)

    def _steady_rate(self, queue: int) -> float:
        """Of those who come from outside, wherever the server is."""
        process = self._queues[queue].arrival_process
        own = (
            min(*process.visit, *process.switchover) if isinstance(process, ByPosition) else process.mean_rate(True, 0)
        )
        return own + sum(rate * dict(group).get(queue, 0) for rate, group in self._model.joint_groups)

    def _gathering(self, queue: int) -> float:
        """The rate at which the queue surely grows, for as long as it is not served."""
        own = self._queues[queue]
        return 0.0 if loses(own) else self._steady_rate(queue)

    def _is_served(self, queue: int) -> bool:
        """Surely, in the long run."""
        own = self._queues[queue]
        is_fed = self._steady_rate(queue) or (self._model.fed[queue] and not self._has_places)
        may_starve = isinstance(own.discipline, Automaton) and loses(own)
        return bool(is_fed and not may_starve and own.discipline.most_services(own.service, None) != 0)

    def _may_interrupt(self, queue: int) -> bool:
        discipline = self._queues[queue].discipline
        if isinstance(discipline, d.TimeLimited | d.Residing):
            return discipline.preemptive
        return any(len(node.edges) > 1 for node in self._model.programs[queue].nodes if node.activity == "serve")

    def _comes_evenly(self, queue: int) -> bool:
        """Whether the number who come in a bounded time has a tail that falls faster than any geometric one."""
        arrivals = self._queues[queue].arrivals
        atoms = arrivals.interarrival.atoms() if isinstance(arrivals, Renewal) else None
        return not (atoms and atoms[0][0] == 0) and not any(queue in dict(row) for row in self._model.routing)

    def _is_short(self, queue: int) -> bool:
        """Whether the same holds of its length. With patience it is shorter than with infinitely many servers."""
        own = self._queues[queue]
        return bool(own.room or (own.patience and self._comes_evenly(queue)))
