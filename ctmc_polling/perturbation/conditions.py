"""The sufficient conditions for a convergent series, from section 7.2 of Saxena et al."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.disciplines import Residing
from ctmc_polling.model.distributions import Exponential
from ctmc_polling.model.scope import RESIDING_TIMES
from ctmc_polling.model.server_routes import Cyclic
from ctmc_polling.model.system import Model
from ctmc_polling.results.digits import shown
from ctmc_polling.results.estimate import RealEstimate
from ctmc_polling.results.tables import aligned


@dataclass(frozen=True)
class Condition:
    name: str
    statement: str
    holds: bool
    values: dict[str, float]


@dataclass(frozen=True)
class Conditions:
    """`guaranteed_radius` is 0 if the conditions prove nothing, which does not mean that the series diverges."""

    checks: tuple[Condition, ...]
    guaranteed_radius: float
    measured_radius: RealEstimate

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __repr__(self) -> str:
        rows = [
            [
                c.name,
                c.statement,
                "holds" if c.holds else "fails",
                ", ".join(f"{k} = {v:.6g}" for k, v in c.values.items()),
            ]
            for c in self.checks
        ]
        guaranteed = f"{self.guaranteed_radius:.4g}" if self.guaranteed_radius else "none"
        measured = shown(self.measured_radius, self.measured_radius.error)
        return f"{aligned(rows, left=4)}\nradius: guaranteed {guaranteed}, measured {measured}"


def is_papers_model(model: Model) -> bool:
    return (
        len(model.queues) == 2
        and model.route == Cyclic()
        and RESIDING_TIMES.takes(model)
        and not model.used_changeovers
        and all(
            isinstance(queue.discipline, Residing)
            and isinstance(queue.discipline.time, Exponential)
            and isinstance(queue.service, Exponential)
            and queue.arrival_rate
            and not queue.switchover
            and not queue.capacity
            for queue in model.queues
        )
    )


def sufficient_conditions(model: Model, measure_radius: Callable[[], RealEstimate]) -> Conditions:
    """Assumptions 7.1 to 7.4, for two queues with Poisson arrivals and exponential service and residing times.

    Two constants depart from the printed ones, which do not meet (7.7) and (7.14): δ is at least
    1 − c₁c₂/(c₁ + c₂), and gₖ is the weighted row sum of G1 below. Also δ̄ < 1 does not follow from (7.4).

    The paper states no radius. This one is 1/‖U‖ in the norm of (7.14), with ‖U‖ <= g ‖H‖ (1 + g ‖Φ‖ ‖V‖).
    ‖H‖ is exact from (7.17). By (7.13) the time before (0, 0) has norm at most 1/(1 − δ̄), and the ergodic
    projection at most b̄/(1 − δ̄); so ‖Φ‖ <= (1 + b̄/(1 − δ̄))²/(1 − δ̄). The unit of time cancels.
    """
    if not is_papers_model(model):
        raise UnsupportedError(
            "the conditions of Saxena et al. are for two residing queues in cyclic order, with Poisson arrivals, "
            "exponential times, and no switchovers or capacities. For this model use the measured .radius."
        )
    arrivals = np.array([queue.arrival_rate for queue in model.queues], float)
    services = np.array([1 / queue.service.moment(1) for queue in model.queues])
    stays = np.array([1 / stay.moment(1) for queue in model.queues if (stay := queue.discipline.fixed_stay())])
    busiest = (arrivals.sum() + services + stays).max()
    arrivals, services, stays = (rates / max(busiest, 1.0) for rates in (arrivals, services, stays))
    c1, c2 = stays
    both = stays.sum()
    slowed = services * (both - stays) / both
    ratios = np.sqrt(slowed / arrivals)
    gaps = np.sqrt(slowed) - np.sqrt(arrivals)

    delta = 1 - c1 * c2 / both
    margin = gaps @ gaps - (np.sqrt(slowed) * gaps).max()  # 1 − δ̄
    b_bar = margin + arrivals @ (ratios - 1)
    g = arrivals @ (1 + ratios) + services * (1 + 1 / ratios)
    listed: list[tuple[str, str, bool | np.bool_, dict[str, float]]] = [
        ("(2.1)", "both queues are stable", (gaps > 0).all(), {"load": (arrivals / slowed).max()}),
        ("(7.4)", "rates of leaving are at most 1; else time is rescaled", busiest <= 1, {"rate": busiest}),
        ("7.1", "G0 has closed classes only", True, {}),
        ("7.2", "each class has a Lyapunov function", delta > 0, {"delta": delta, "b": 1 - delta + c1**2 / c2}),
        ("7.3", "Γ has a Lyapunov function", 0 < margin < 1, {"delta_bar": 1 - margin, "b_bar": b_bar}),
        ("7.4", "G1 is bounded", np.isfinite(g).all(), {"g1": g[0], "g2": g[1]}),
    ]
    guaranteed = 0.0
    if margin > 0:
        weight = 1 + c1 / c2  # the second entry of u in (7.20)
        norm_h = max(c1 * (1 + weight), c2 * (1 + 1 / weight)) / both**2
        norm_phi = (1 + b_bar / margin) ** 2 / margin
        norm_v = (c2 + c1 * weight) / both
        guaranteed = 1 / math.prod([g.max(), norm_h, 1 + g.max() * norm_phi * norm_v])
    checks = (
        Condition(name, text, bool(holds), {k: float(v) for k, v in values.items()})
        for name, text, holds, values in listed
    )
    return Conditions(tuple(checks), float(guaranteed), measure_radius())
