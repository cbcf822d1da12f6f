"""The models that a search may try. A point has a place on each axis."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ctmc_polling.errors import ModelError
from ctmc_polling.model import scope
from ctmc_polling.model.automata.lowering import AWAY
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.part import plain
from ctmc_polling.model.stability import utilisation
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.changes import changed, distinct_settings, values_in
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.files import Cell
from ctmc_polling.searches.axes import Axis, Between, Choices, Interval, Numbers, Routes, Tables
from ctmc_polling.searches.orders import Orders, VisitOrders, leg_times
from ctmc_polling.sweeps.grids import choices_of, is_labelled

SearchPoint = tuple[Any, ...]  # a place on each axis, of that axis's own type

SCREENED = 64  # points whose stability is checked, which takes no solve
TRIED_BESIDE = 40  # other points at which a value may prove valid
CHECKED_VALUES = 50  # of a list, from each end


class Family:
    def __init__(self, model: Model | LevyModel, vary: Mapping[str, object], seed: int) -> None:
        scope.require_model(model)
        if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 32:
            raise ModelError("vary must map 1 to 32 parameters to their values, as in {'load': cp.Between(0.1, 0.8)}.")
        self.model = model
        self.names = list(vary)
        self.settings = distinct_settings(model, self.names)
        self._labelled = {name for name, given in vary.items() if is_labelled(given)}
        self._seed = seed
        self.model_at = functools.lru_cache(maxsize=256)(self._model_at)
        self.axes = [self._axis(name, given, vary) for name, given in vary.items()]
        self.intervals = {i: axis for i, axis in enumerate(self.axes) if isinstance(axis, Interval)}
        self._refuse_useless_values()

    def values(self, point: SearchPoint) -> dict[str, object]:
        """As the user knows them: a value that was given with a label is that label."""
        return {
            name: axis.label(place) if name in self._labelled else axis.value(place)
            for name, axis, place in zip(self.names, self.axes, point, strict=True)
        }

    def number(self, point: SearchPoint, axis: int) -> float:
        """The value on a numeric axis."""
        value = self.axes[axis].value(point[axis])
        assert isinstance(value, int | float)
        return value

    def labels(self, point: SearchPoint) -> dict[str, Cell]:
        return {name: axis.label(place) for name, axis, place in zip(self.names, self.axes, point, strict=True)}

    def in_words(self, point: SearchPoint) -> str:
        labels = self.labels(point).items()
        return "; ".join(f"{name} = {f'{label:.7g}' if isinstance(label, float) else label}" for name, label in labels)

    def utilisation(self, point: SearchPoint) -> float:
        """Below 1 unless the model is proven unstable. It is infinite where there is no valid model."""
        try:
            return utilisation(self.model_at(point))
        except ModelError:
            return math.inf

    def at(self, shares: Sequence[float] | np.ndarray) -> SearchPoint:
        return tuple(axis.at(float(share)) for axis, share in zip(self.axes, shares, strict=True))

    def spread(self, count: int) -> np.ndarray:
        """Shares of a Latin hypercube, which differ from each other on every axis."""
        draws = np.random.default_rng(self._seed)
        strata = draws.permuted(np.tile(np.arange(count), (len(self.axes), 1)), axis=1).T
        return (strata + draws.random(strata.shape)) / count

    @functools.cached_property
    def own(self) -> SearchPoint:
        """The model's own values where the axes have them, and else the middle."""
        places = list(self.at([0.5] * len(self.axes)))
        for i, (axis, value) in enumerate(zip(self.axes, values_in(self.model, self.settings), strict=True)):
            if isinstance(axis, Routes):
                stops = [stop.queue for stop in scope.require_customers(self.model).stops]
                places[i] = axis.usual(stops if len(stops) <= axis.longest else range(len(self.model.queues)))
            elif isinstance(axis, Interval):
                places[i] = float(value) if isinstance(value, float) and axis.low <= value <= axis.high else places[i]
            elif isinstance(axis, Choices):
                places[i] = next((place for place in axis.places if plain(axis.value(place)) == value), places[i])
        return tuple(places)

    def _model_at(self, point: SearchPoint) -> Model | LevyModel:
        return changed(
            self.model, self.settings, [axis.value(place) for axis, place in zip(self.axes, point, strict=True)]
        )

    def _axis(self, name: str, given: object, vary: Mapping[str, object]) -> Axis:
        setting = self.settings[self.names.index(name)]
        if isinstance(given, Between):
            return Interval(given, *values_in(self.model, [setting]))
        if isinstance(given, tuple) and len(given) == 2 and any(isinstance(end, float) for end in given):
            raise ModelError(f"{name}: {given} could be an interval or two values. Write cp.Between{given} or a list.")
        if isinstance(given, Tables | Orders):
            if setting.paths != (("route",),) or not isinstance(self.model, Model):
                kind = type(given).__name__
                raise ModelError(f"{kind} are the values of the 'route' of a model with customers, not of {name!r}.")
            is_anchored = _has_a_first_stop(list(self._variants(vary)))
            if isinstance(given, Orders):
                return VisitOrders(self.model, is_anchored)
            return Routes(self.model.names, given.longest, is_anchored)
        values, labels = choices_of(name, given)
        numbers = [value for value in values if type(value) is int or type(value) is float]
        if len(numbers) < len(values):
            return Choices(values, labels)
        by_value = dict(sorted(zip(numbers, labels, strict=True), key=lambda pair: pair[0]))
        return Numbers(list(by_value), list(by_value.values()))

    def _variants(self, vary: Mapping[str, object]) -> Iterator[Model]:
        """The model, and the model with each single choice."""
        yield scope.require_customers(self.model)
        for setting, (name, given) in zip(self.settings, vary.items(), strict=True):
            is_listed = not isinstance(given, Between | Tables | Orders)
            for value in choices_of(name, given)[0][:CHECKED_VALUES] if is_listed else ():
                with contextlib.suppress(ModelError):
                    yield scope.require_customers(changed(self.model, [setting], [value]))

    def _refuse_useless_values(self) -> None:
        """A value that gives no valid model at any point is a slip. An interval may end where the model does."""
        others = [self.own, *map(self.at, self.spread(TRIED_BESIDE))]
        for i, axis in enumerate(self.axes):
            places = [axis.at(0.001234), axis.at(0.998765)]
            if isinstance(axis, Choices):
                places = list(
                    dict.fromkeys(itertools.chain(axis.places[:CHECKED_VALUES], axis.places[-CHECKED_VALUES:]))
                )
            for place in places:
                self._refuse_unless_valid([(*other[:i], place, *other[i + 1 :]) for other in others])

    def _refuse_unless_valid(self, points: list[SearchPoint]) -> None:
        refusals = []
        for point in points:
            try:
                self.model_at(point)
                return
            except ModelError as error:
                refusals.append(error)
        if self.intervals and refusals[0].wants_whole_number:
            raise ModelError(f"{refusals[0]} For whole numbers give a range, such as range(1, 9) or 1..8, or a list.")
        with validation.within(f"at {self.in_words(points[0])}"):
            raise refusals[0]


def _has_a_first_stop(variants: Sequence[Model]) -> bool:
    """A global gate closes there, and a server whose rounds take no time may wait there."""
    if any(program.nodes[AWAY].after("cycle") is not None for model in variants for program in model.programs):
        return True
    is_instant = np.any([leg_times(model) == 0 for model in variants], axis=0)
    return bool(is_instant.any()) and connected_components(is_instant, connection="strong")[0] == 1
