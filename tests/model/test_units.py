"""The unit of time, durations, and groups of queues."""

import dataclasses
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import ctmc_polling as cp

MINUTES = pd.Series(pd.to_timedelta([30, 90], unit="min"))


def queue(service=None, **fields):
    return cp.Queue(arrival_rate=0.1, service=service or cp.Deterministic(1), **{"discipline": "gated"} | fields)


@pytest.mark.parametrize(
    "durations",
    [
        MINUTES,
        MINUTES.astype("timedelta64[s]"),
        MINUTES.astype("timedelta64[ns]"),
        MINUTES.astype(object),
        MINUTES.to_frame(),
        MINUTES.array,
        pd.TimedeltaIndex(MINUTES),
        list(MINUTES),
        np.array([30, 90], "timedelta64[m]"),
        np.array([1, 3], "timedelta64[30m]"),
        [np.timedelta64(30, "m"), datetime.timedelta(hours=1.5)],
    ],
)
@pytest.mark.parametrize(("unit", "expected"), [("h", (0.5, 1.5)), ("Minutes", (30, 90)), ("µs", (1.8e9, 5.4e9))])
def test_samples_are_converted(durations, unit, expected):
    assert cp.Model([queue(cp.Empirical(durations))], time_unit=unit).queues[0].service.samples == expected
    entry = {"arrival_rate": 0.1, "service": {"kind": "empirical", "samples": durations}, "discipline": "gated"}
    assert cp.model_from_dict({"time_unit": unit, "queue": [entry]}).queues[0].service.samples == expected


def test_every_kind_of_time_is_converted():
    def model(time):
        service = cp.Discrete([time(1), time(2)], [0.5, 0.5])
        first = queue(service, discipline=cp.WorkLimited(time(6)), setup=cp.Deterministic(time(1)))
        second = queue(cp.Geometric(mean=time(3)), discipline=cp.Actuated(time(1), time(9), gap=time(2)))
        changeover = cp.Changeover(0, 1, cp.Deterministic(time(4)))
        return cp.Model([first, second], changeovers=[changeover], slot=time(1), time_unit="ns")

    assert model(lambda count: pd.Timedelta(count, "ns")) == model(lambda count: np.timedelta64(count, "ns"))
    assert model(lambda count: pd.Timedelta(count, "ns")) == model(float)


def test_a_levy_model_converts_too():
    def model(time):
        source = cp.Input(cp.CompoundPoisson(0.1, cp.Exponential(mean=time)), [1])
        queues = [cp.LevyQueue(discipline="gated", switchover=cp.Deterministic(time))]
        return cp.LevyModel(inputs=[source], queues=queues, time_unit="d")

    assert model(datetime.timedelta(hours=12)) == model(0.5)


@pytest.mark.parametrize(
    ("service", "unit", "message"),
    [
        (lambda: cp.Empirical(MINUTES), None, "has no time_unit"),
        (lambda: cp.Empirical(MINUTES), "m", "of unknown length"),
        (lambda: cp.Empirical(MINUTES.shift()), "h", "position 0 is missing"),
        (lambda: cp.Empirical(list(MINUTES.shift())), "h", r"samples\[0\] must be a number"),
        (lambda: cp.Empirical(-MINUTES), "h", r"samples\[1\]"),
        (lambda: cp.Empirical(np.array([1], "timedelta64[M]")), "h", "no fixed length"),
        (lambda: cp.Empirical(np.array([1], "datetime64[ns]")), "h", "must be a number"),
        (lambda: cp.Exponential(rate=MINUTES[0]), "h", "rate takes no duration"),
        (lambda: cp.Empirical(MINUTES).mean(), "h", "until it is in a Model"),
    ],
)
def test_a_duration_is_never_read_as_a_count_of_its_ticks(service, unit, message):
    with pytest.raises(cp.ModelError, match=message):
        cp.Model([queue(service())], time_unit=unit)


def test_the_unit_is_a_label_that_is_kept():
    model = cp.Model([queue()], time_unit=" shifts ")
    assert model.time_unit == model.to_dict()["time_unit"] == "shifts"
    assert cp.model_from_dict(model.to_dict()) == pickle.loads(pickle.dumps(model)) == model
    assert dataclasses.replace(model, time_unit="h").queues == model.queues
    assert "time_unit" not in cp.Model([queue()]).to_dict()
    for unit in ("", 60, "h" * 1000):
        with pytest.raises(cp.ModelError, match="time_unit must be a short text"):
            cp.Model([queue()], time_unit=unit)


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        (["B", "A1", "A2", "A3", "C1"], {"A": range(1, 4), "C": range(4, 5)}),
        (["A1", "A2", "A4"], {"A": range(2)}),
        (["A2", "A3"], {}),
        (["A", "A1", "A2"], {}),
        ([None, None], {}),
        (["1", "2"], {}),
        ([f"A{k}" for k in range(1, 13)], {"A": range(12)}),
    ],
)
def test_groups_are_told_by_their_names(names, groups):
    assert cp.Model([queue(name=name) for name in names]).groups == groups


def test_a_count_makes_a_group_that_outlasts_a_file():
    entry = queue().to_data()
    model = cp.model_from_dict({"queue": [entry | {"name": "hub"}, entry | {"name": "unit", "count": 3}]})
    assert model.groups == cp.model_from_dict(model.to_dict()).groups == {"unit": range(1, 4)}
