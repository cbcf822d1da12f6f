"""Lévy models, which have work but no customers (Boxma, Ivanovs, Kosiński and Mandjes, sections 2 and 6)."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.arrivals import MOST_QUEUES
from ctmc_polling.model.automata.definition import Discipline
from ctmc_polling.model.disciplines import Exhaustive, Gated, GloballyGated
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.levy.processes import Process
from ctmc_polling.model.part import Part, keyed, plain, refuse_unknown_keys
from ctmc_polling.model.queues import check_name
from ctmc_polling.model.server_routes import queue_position
from ctmc_polling.model.system import Queues
from ctmc_polling.model.units.durations import in_unit
from ctmc_polling.runtime import validation

MOST_INPUTS = 1000
MOST_PARTS = 64


class WorkDiscipline(Part, family="discipline for work"):
    """What the server does with the work that it finds."""

    @classmethod
    def read(cls, value: object) -> Any:
        return value if isinstance(value, Exhaustive | Gated | GloballyGated) else super().read(value)


WorkDiscipline.kinds.update({kind.kind: kind for kind in (Exhaustive, Gated, GloballyGated)})


@dataclass(frozen=True)
class PExhaustive(WorkDiscipline, kind="p-exhaustive"):
    """Works until the share `remaining` of the amount found is left.

    Parameters
    ----------
    remaining : float
        From 0, which is exhaustive service, to 1.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> store = cp.LevyQueue(discipline=cp.PExhaustive(0.5), switchover=cp.Deterministic(1))
    >>> model = cp.LevyModel(inputs=[cp.Input(cp.Drift(0.5), [1])], queues=[store])
    >>> round(cp.analyze(model).workload().total().mean(), 3)
    0.75
    """

    remaining: float

    def __post_init__(self) -> None:
        self.store(remaining=validation.probability("remaining", self.remaining))


class _OfTwo(WorkDiscipline):
    first: WorkDiscipline | Discipline
    second: WorkDiscipline | Discipline

    def __post_init__(self) -> None:
        for field in ("first", "second"):
            with validation.within(field):
                self.store(**{field: WorkDiscipline.read(getattr(self, field))})
                if isinstance(getattr(self, field), GloballyGated):
                    raise ModelError("globally-gated cannot be part of another discipline. Use gated.")
        if sum(1 for _ in simple_parts(self)) > MOST_PARTS:
            raise ModelError(f"a discipline may have at most {MOST_PARTS} parts.")


@dataclass(frozen=True)
class Mixture(_OfTwo, kind="mixture"):
    """Treats the share `fraction` of the amount found by `first`, and then the rest by `second`.

    Parameters
    ----------
    fraction : float
        From 0 to 1.
    first, second : discipline or str
        Those of a `LevyQueue`.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> half_and_half = cp.Mixture(0.5, "gated", "exhaustive")
    """

    fraction: float
    first: WorkDiscipline | Discipline
    second: WorkDiscipline | Discipline

    def __post_init__(self) -> None:
        self.store(fraction=validation.probability("fraction", self.fraction))
        super().__post_init__()


@dataclass(frozen=True)
class Composition(_OfTwo, kind="composition"):
    """Applies `first` to the amount found, and then `second` to what that leaves in the queue.

    Parameters
    ----------
    first, second : discipline or str
        Those of a `LevyQueue`.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> two_gates = cp.Composition("gated", "gated")
    """

    first: WorkDiscipline | Discipline
    second: WorkDiscipline | Discipline


def simple_parts(discipline: WorkDiscipline | Discipline) -> Iterator[WorkDiscipline | Discipline]:
    """The parts that are neither mixtures nor compositions, without those that get no share."""
    if not isinstance(discipline, _OfTwo):
        yield discipline
        return
    fraction = discipline.fraction if isinstance(discipline, Mixture) else 0.5
    for part, share in ((discipline.first, fraction), (discipline.second, 1 - fraction)):
        if share > 0:
            yield from simple_parts(part)


@dataclass(frozen=True, kw_only=True)
class LevyQueue(Part):
    """One store of work. The server works at rate 1, plus a Brownian part with variance `server_variance`.

    Parameters
    ----------
    name : str, optional
        By default Q1, Q2 and so on.
    discipline : discipline or str
        Exhaustive, gated, globally gated, `PExhaustive`, `Mixture` or `Composition`.
    switchover : law, optional
        The time after leaving this queue.
    server_variance : float
        Per unit of time. Gated service needs 0.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> store = cp.LevyQueue(discipline="exhaustive", switchover=cp.Deterministic(1), server_variance=0.2)
    """

    name: str | None = None
    discipline: WorkDiscipline | Discipline
    switchover: Law | None = None
    server_variance: float = 0.0

    def __post_init__(self) -> None:
        check_name(self.name)
        self.store(server_variance=validation.non_negative("server_variance", self.server_variance))
        with validation.within("discipline"):
            self.store(discipline=WorkDiscipline.read(self.discipline))
        if self.switchover is not None:
            with validation.within("switchover"):
                self.store(switchover=Law.read(self.switchover))
        if self.server_variance and any(isinstance(p, Gated | GloballyGated) for p in simple_parts(self.discipline)):
            raise ModelError(
                "gated service is not defined for a Brownian server (Boxma, Ivanovs, Kosiński and Mandjes, "
                "Remark 3). Set server_variance to 0, or use exhaustive or p-exhaustive service."
            )


@dataclass(frozen=True)
class Input(Part):
    """A process of which queue i gets `weights[i]` times each increase.

    `during` may list the `visits` and the `switchovers` in which it runs; by default it always does.

    Parameters
    ----------
    process : Drift, CompoundPoisson, GammaProcess or LaplaceExponent
        What comes.
    weights : list of float
        One for each queue.
    during : dict, optional
        Such as {"visits": [0], "switchovers": [0, 1]}.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> to_both = cp.Input(cp.Drift(0.2), weights=[1, 0.5], during={"visits": [0]})
    """

    process: Process
    weights: validation.Vector
    during: "Mapping[str, Sequence[int | str]] | _During | None" = None

    def __post_init__(self) -> None:
        with validation.within("process"):
            self.store(process=Process.read(self.process))
        self.store(weights=validation.rates("weights", self.weights, MOST_QUEUES))
        if self.during is not None:
            with validation.within("during"):
                table = keyed(dict(self.during) if isinstance(self.during, _During) else self.during)
                refuse_unknown_keys(table, ["visits", "switchovers"])
                self.store(during=_During((key, _queue_list(key, table)) for key in ("visits", "switchovers")))

    def arguments(self) -> dict[str, object]:
        return super().arguments() | ({"during": dict(self.during)} if self.during else {})

    def runs(self, names: Sequence[str], visiting: bool) -> np.ndarray:
        """Whether it runs during the visit to, or the switchover from, each queue."""
        if self.during is None:
            return np.ones(len(names), bool)
        listed = dict(self.during)["visits" if visiting else "switchovers"]
        return np.isin(np.arange(len(names)), [queue_position(names, queue) for queue in listed])


class _During(tuple[tuple[str, tuple[int | str, ...]], ...]):
    """A checked `during` table, as pairs, so that a model stays hashable."""


def _queue_list(key: str, table: Mapping[str, object]) -> tuple[int | str, ...]:
    given = table.get(key, [])
    entries = [] if isinstance(given, list | tuple) and not given else validation.items(key, given, MOST_QUEUES)
    return tuple(
        entry if isinstance(entry, str) else validation.whole(f"{key}[{i}]", entry, 0, MOST_QUEUES)
        for i, entry in enumerate(entries)
    )


@dataclass(frozen=True, kw_only=True)
class LevyModel(Queues):
    """A cyclic polling system that is fed by independent `inputs`.

    Parameters
    ----------
    inputs : list of Input
        They add up.
    queues : list of LevyQueue
        At least one has a switchover time.
    time_unit : str, optional
        Such as "h". It labels the times in tables and plots.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> store = cp.LevyQueue(discipline="gated", switchover=cp.Deterministic(1))
    >>> model = cp.LevyModel(inputs=[cp.Input(cp.Drift(0.5), [1])], queues=[store])
    >>> round(cp.analyze(model).workload().total().mean(), 3)
    0.75
    """

    inputs: Sequence[Input]
    queues: Sequence[LevyQueue]
    time_unit: str | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._name_queues(LevyQueue)
        self._check_time_unit()
        inputs = in_unit(validation.items("inputs", self.inputs, MOST_INPUTS), self.time_unit, "inputs")
        object.__setattr__(self, "inputs", tuple(inputs))
        for i, source in enumerate(self.inputs):
            with validation.within(f"input {i}"):
                if not isinstance(source, Input):
                    raise ModelError(f"it must be an Input, not {validation.shown(source)}.")
                if len(source.weights) != len(self.queues):
                    raise ModelError(
                        f"weights has {len(source.weights)} entries. "
                        f"Give one for each of the {len(self.queues)} queues."
                    )
                with validation.within("during"):
                    source.runs(self.names, True), source.runs(self.names, False)
        if not any(queue.switchover for queue in self.queues):
            raise ModelError("a Lévy model needs a switchover time, or its server has no cycle. Give one queue one.")

    def to_dict(self) -> dict[str, Any]:
        """The content of this model's file, without the entries that are at their defaults."""
        unit = {"time_unit": self.time_unit} if self.time_unit else {}
        return {"kind": "levy", **unit, "input": plain(self.inputs), "queue": plain(self._queue_entries())}

    @property
    def fed(self) -> np.ndarray:
        """Whether some input feeds each queue."""
        return np.any([source.weights for source in self.inputs], axis=0)

    @functools.cached_property
    def running(self) -> dict[bool, np.ndarray]:
        """[visiting][k, j]: whether input k runs while the server visits, or leaves, queue j."""
        return {
            visiting: np.array([source.runs(self.names, visiting) for source in self.inputs])
            for visiting in (True, False)
        }
