"""The models and questions behind the files that release 0.2 wrote to tests/stored/version-2."""

import ctmc_polling as cp

D = cp.Deterministic


def _exp(mean):
    return cp.Exponential(mean=mean)


def _queue(rate, service, discipline, switchover=None, **more):
    return cp.Queue(arrival_rate=rate, service=service, discipline=discipline, switchover=switchover, **more)


_FIXED = [_queue(0.1, D(1), cp.KLimited(1), D(0.2)), _queue(0.15, D(0.5), "exhaustive", D(0.3))]
_TRAIN = {"tol": 1e-3, "solver": "tensor"}
_CHAIN = cp.Model(
    [
        _queue(0.2, _exp(1), "gated", _exp(0.2), name="A", setup=_exp(0.5), patience=_exp(20), routing={"B": 0.5}),
        cp.Queue(
            name="B",
            arrivals=cp.Batch(0.05, [1, 2], [0.5, 0.5]),
            service=_exp(0.5),
            discipline="exhaustive",
            capacity=3,
        ),
    ],
    idle="stay",
    joint_arrivals=[cp.JointArrival(0.02, {"A": 1, "B": 1})],
    changeovers=[cp.Changeover("B", "A", _exp(0.6))],
)
SOLVED = {
    "fixed": (cp.Model(_FIXED), _TRAIN),
    "mixed": (cp.Model([*[_queue(0.05, _exp(1), cp.KLimited(1), _exp(0.1))] * 2, _FIXED[0]]), _TRAIN),
    "measured": (cp.Model([_queue(0.1, cp.Empirical([0.5, 0.8, 1, 2]), "exhaustive", D(0.2)), _FIXED[1]]), _TRAIN),
    "parked": (cp.Model([_queue(0.1, D(1), cp.KLimited(1)), _queue(0.15, D(0.5), "exhaustive")]), _TRAIN),
    "table": (cp.Model(_FIXED, cp.Table([0, 1, 0])), _TRAIN),
    "caps-by-hand": (cp.Model(_FIXED), _TRAIN | {"truncation": cp.Truncation([5, 6])}),
    "exponential": (cp.Model([_queue(0.1, _exp(1), cp.KLimited(1), _exp(0.1))]), _TRAIN),  # it could save no more
    "impatient": (
        cp.Model([_queue(0.2, D(1), "exhaustive", D(0.2), capacity=3, setup=D(0.3), patience=_exp(5)), _FIXED[1]]),
        _TRAIN,
    ),
    "sparse": (_CHAIN, {"tol": 1e-4, "solver": "sparse"}),
}
SWEEP = {"grid": {"load": [0.1, 0.2, 1.5]}, "quantiles": [0.9], "tol": 1e-3}
EVERY_KIND = cp.Model(
    [
        cp.Queue(
            name="A",
            arrivals=cp.Batch(0.05, [1, 3], [0.75, 0.25]),
            service=cp.Discrete([0.5, 2], [0.75, 0.25]),
            discipline=cp.KLimited(float("inf")),
            switchover=D(0),
            setup=cp.Weibull(2, 0.5),
            routing={"B1": 0.25},
        ),
        *(
            cp.Queue(
                name=name,
                arrivals=cp.Renewal(cp.Lognormal(20, 0.5)),
                service=cp.Empirical([0.5, 1, 1.5]),
                discipline=cp.Residing(_exp(2), preemptive=False),
                patience=D(30),
            )
            for name in ("B1", "B2")
        ),
    ],
    cp.Priority(["B2", "A", "B1"]),
    idle="stay",
    joint_arrivals=[cp.JointArrival(0.01, {"A": 1, "B2": 2})],
    changeovers=[cp.Changeover("B2", "A", D(0.6))],
)


def figures(solution):
    lengths, last = solution.queue_lengths(), len(solution.model.queues) - 1
    return {
        "mean lengths": lengths.mean(),
        "covariances": lengths.cov(),
        "all empty": lengths.pmf([0] * len(solution.model.queues)),
        "mean lengths at a visit's start": solution.queue_lengths("visit_start", last).mean(),
        "mean work": solution.workload().mean(),
        "transform of a wait": solution.waiting_time(last).lst(0.5),
        "mean cycle": solution.cycle_time(last).mean(),
    }
