"""Which method takes which feature, from the allow-lists: python -m tests.support.feature_table"""

import ctmc_polling as cp
from ctmc_polling.model import scope
from tests.support.models import exp, queue
from tests.support.service_models import CROWDING


def _with(model=None, rate=0.1, service=1.0, discipline="gated", **fields):
    return cp.Model([queue(rate, service, discipline, 0.1, **fields)] * 2, **model or {})


WATCHING = cp.Automaton(
    {
        "look": cp.Decide([cp.Move("serve", when="length > 0 and length[0] < 3"), cp.Move("leave")]),
        "serve": cp.Serve("look"),
    }
)
EXAMPLES = {
    "exhaustive, gated, binomial and Bernoulli-type service": _with(),
    "globally gated service": _with(discipline="globally-gated"),
    "limited and timed service, and automata that look at their own queue": _with(discipline=cp.KLimited(2)),
    "automata that look at other queues": _with(discipline=WATCHING),
    "exponential residing times at every queue": _with(discipline=cp.Residing(exp(1))),
    "times that are not phase-type": _with(service=cp.Lognormal(1, 1)),
    "capacities": _with(capacity=3),
    "Markovian arrivals": _with(rate=cp.Map([[-0.1]], [[0.1]])),
    "renewal arrivals": _with(rate=cp.Renewal(cp.Erlang(2, 10))),
    "rates by position": _with(rate=cp.ByPosition([0.1, 0.1], [0.1, 0.1])),
    "batches": _with(rate=cp.Batch(0.1, [2], [1])),
    "joint arrivals": _with({"joint_arrivals": [cp.JointArrival(0.1, {0: 1, 1: 1})]}),
    "routing": _with(routing={0: 0.5}),
    "exponential patience": _with(patience=exp(1)),
    "any other patience": _with(patience=cp.Erlang(2, 1)),
    "set-ups": _with(setup=exp(1)),
    "changeovers": _with({"changeovers": [cp.Changeover(0, 1, exp(1))]}),
    "polling tables": _with({"route": cp.Table([0, 1, 0])}),
    "random routes": _with({"route": cp.Random([[0, 1], [1, 0]])}),
    "longest-queue routes": _with({"route": "longest-queue"}),
    "priority routes": _with({"route": cp.Priority([1, 0])}),
    "a server that stays": _with({"idle": "stay"}),
    "shortest job first": _with(order="sjf"),
    "slotted time": cp.Model(
        [queue(cp.PerSlot([0.9, 0.1]), cp.Geometric(2), "gated", cp.Deterministic(1))] * 2, slot=1
    ),
    "budgets of work": _with(service=cp.Deterministic(1), discipline=cp.WorkLimited(2)),
    "deficit round robin": _with(discipline=cp.DeficitRoundRobin(2)),
    "actuated service": _with(discipline=cp.Actuated(1, 5, 1)),
    "batch service": _with(service_batch=2),
    "classes": cp.Model([cp.Queue(classes=[cp.CustomerClass(name, 0.1, exp(1)) for name in "ab"], discipline="gated")]),
    "finite sources": _with(rate=cp.FiniteSource(3, 0.1)),
    "guards with sums": _with(discipline=CROWDING),
}


def table():
    lines = ["| Feature | Sparse chain | Embedded chain | `analyze` | `simulate` |", "|---|---|---|---|---|"]
    for feature, model in EXAMPLES.items():
        takers = [solver.takes(model) for solver in (scope.SPARSE_CHAIN, scope.EMBEDDED_CHAIN)]
        takers += [method in scope.methods_for(model) for method in ("analyze", "simulate")]
        lines.append(f"| {feature} | {' | '.join('yes' if takes else '–' for takes in takers)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
