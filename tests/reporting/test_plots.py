"""What the plots show: their curves, labels and scales."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import ctmc_polling as cp
from tests.support.models import queue

MM1 = cp.Model([queue(0.5)], time_unit="ms")


@pytest.fixture
def ax():
    return Figure().subplots()


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_sojourn_tail_has_a_title_a_unit_and_a_limit(ax):
    curve, limit = cp.plot.sojourn_tails(cp.analyze(MM1), ax=ax, limit=5).lines
    np.testing.assert_allclose(curve.get_ydata(), np.exp(-curve.get_xdata() / 2), rtol=0, atol=1e-6)
    assert list(limit.get_xdata()) == [5, 5]
    assert (entries(ax), ax.get_xlabel(), ax.get_yscale()) == (["Q1", "limit 5 ms"], "time t (ms)", "log")
    assert "sojourn" in ax.get_title()


def test_a_simulated_tail_lies_in_its_band(ax):
    cp.plot.waiting_tails(cp.simulate(MM1, 1), ax=ax)
    (band,) = ax.collections[0].get_paths()
    assert sum(band.contains_point((time, np.exp(-time / 2) / 2)) for time in range(1, 9)) >= 6
    assert entries(ax) == ["Q1", "95% interval"]


def test_equal_queues_are_one_curve(ax):
    model = cp.Model([queue(0.1, 1.0, "gated", 0.1)] * 4)
    assert [line.get_label() for line in cp.plot.waiting_tails(cp.analyze(model), ax=ax).lines] == ["Q1 to Q4"]
    table = cp.sweep(model, {"load": [0.2, 0.4]}, method="analyze", workers=1)
    assert [line.get_label() for line in cp.plot.sweep(table, ax=Figure().subplots()).lines] == ["Q1 to Q4"]


def test_many_different_queues_are_named_from_the_highest_down(ax):
    """Under gated service, a busier queue waits longer."""
    model = cp.Model([queue(0.001 * k, 1.0, "gated", 0.1) for k in range(1, 33)])
    cp.plot.sweep(cp.sweep(model, {"load": [0.2, 0.4]}, method="analyze", workers=1), ax=ax)
    assert entries(ax) == [f"Q{k}" for k in range(32, 0, -1)]
    assert len({line.get_color() for line in ax.lines}) == 32


def test_queues_that_are_given_alike_share_a_colour(ax):
    rates = {"A": 0.05, "B": 0.02}
    model = cp.Model(
        [queue(rates[group], 1.0, "gated", 0.1, name=f"{group}{k}") for group in "AB" for k in range(1, 7)]
    )
    cp.plot.marginals(cp.simulate(model, 1, customers=50_000), ax=ax)
    assert entries(ax)[:2] == ["A1 to A6 (6 curves)", "B1 to B6 (6 curves)"]
    assert [line.get_color() for line in ax.lines] == ["C0"] * 6 + ["C1"] * 6


@pytest.mark.parametrize(("means", "scales"), [([0.01, 0.1, 1], ("log", "log")), ([0.5, 0.6, 1], ("linear", "linear"))])
def test_a_sweep_has_log_axes_over_decades(means, scales, ax):
    cp.plot.sweep(cp.sweep(MM1, {"service.mean": means}, method="analyze", workers=1), ax=ax, limit=0.5)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [mean**2 / (2 - mean) for mean in means])
    assert (ax.get_xscale(), ax.get_yscale()) == scales
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mean service time (ms)", "mean wait (ms)")
    assert (entries(ax)[-1], ax.containers) == ("limit 0.5 ms", [])


def test_simulated_points_have_error_bars(ax):
    table = cp.sweep(MM1, {"load": [0.3, 0.5]}, method="simulate", quantiles=[0.9], workers=1)
    bars = np.array(cp.plot.sweep(table, ax=ax).collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(
        bars, [[r["wait_p90"] + side * r["wait_p90_error"] for side in (-1, 1)] for r in table.rows]
    )


def test_a_transient_course_and_its_demand(ax):
    """With room for one, the mean length nears 1/2 at the rate 2, and decays at the rate 1 once arrivals stop."""
    times = np.linspace(0, 4, 9)
    course = cp.transient(cp.Model([queue(1.0, capacity=1)], time_unit="h"), times, profile=[(2, 0)])
    lengths = (1 - np.exp(-2 * np.minimum(times, 2))) / 2 * np.exp(-np.maximum(times - 2, 0))
    np.testing.assert_allclose(cp.plot.transient(course, ax=ax).lines[0].get_data(), [times, lengths], atol=1e-6)
    np.testing.assert_array_equal(ax.figure.axes[1].lines[0].get_data(), [[0, 2, 4], [1, 0, 0]])
    assert (entries(ax), ax.get_xlabel()) == (["demand", "Q1", "capacity"], "time (h)")


@pytest.mark.parametrize("draw", [cp.plot.sojourn_tails, cp.plot.transient, cp.plot.sweep, cp.plot.marginals])
def test_a_model_is_no_result(draw):
    with pytest.raises(cp.ModelError, match="expected"):
        draw(MM1)
