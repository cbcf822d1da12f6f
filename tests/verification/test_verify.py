"""verify passes right answers, and fails when a fault is planted in any method."""

import dataclasses
import json

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.chain.laws.work import ChainWork
from ctmc_polling.cli import main
from ctmc_polling.dynamics import server
from ctmc_polling.markov.perturbation_series import Expansion
from ctmc_polling.model.io.gallery import gallery
from ctmc_polling.simulation.customers import encoding, layout
from ctmc_polling.transforms.branching.epochs import Relations
from ctmc_polling.verification import methods
from tests.support.models import levy, pair, queue
from validation import false_alarms

LIMITED = pair(cp.KLimited(2), cp.KLimited(3))


def named(report, status):
    return {check.name for check in report.checks if check.status == status}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "checked"),
    [
        ("voice-and-data", {"lengths from visit epochs: chain", "chain against perturbation", "Little's law: chain"}),
        ("residing", {"functional equations: chain", "workloads: chain against transforms"}),
        pytest.param(
            "levy", {"means: transforms against simulation", "flow balance: simulation"}, marks=pytest.mark.study
        ),
        pytest.param("heavy-tail", {"queue lengths: transforms against simulation"}, marks=pytest.mark.study),
        pytest.param("token-ring", {"means: chain against transforms", "Little's law: chain"}, marks=pytest.mark.study),
    ],
)
def test_examples_pass_with_the_checks_that_apply(name, checked):
    report = cp.verify(cp.load_model(gallery()[name]))
    assert report.passed
    assert checked <= named(report, "passed")
    assert all(
        check.source and (check.reason if check.status == "skipped" else check.gap <= check.allowed)
        for check in report.checks
    )


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("seed", [1, 3])
def test_random_models_raise_no_false_alarm(seed):
    """The quick part of `python -m validation.false_alarms`."""
    assert false_alarms.alarms(seed)[0] == []


@pytest.fixture
def fresh_rules():
    server.compose.cache_clear()
    yield
    server.compose.cache_clear()


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.usefixtures("fresh_rules")
@pytest.mark.parametrize("event", ["service", "server"])
def test_a_wrong_rate_in_one_rule_of_the_chain(monkeypatch, event):
    rules = server.ServerModes._rules

    def faulty(self, mode):
        for rule in rules(self, mode):
            yield rule._replace(weight=rule.weight * 1.001) if (rule.kind, mode.queue) == (event, 1) else rule

    monkeypatch.setattr(server.ServerModes, "_rules", faulty)
    assert "lengths from visit epochs: chain" in named(cp.verify(LIMITED), "failed")


@pytest.mark.slow
@pytest.mark.study
def test_a_dropped_factor_in_a_transform(monkeypatch):
    def faulty(self, y):
        return self._over_time(y, lambda queue, visit, x: visit.service.tail(x))

    monkeypatch.setattr(Relations, "lengths", faulty)
    failed = named(cp.verify(pair("gated")), "failed")
    assert {"queue lengths: chain against transforms", "queue lengths: transforms against simulation"} <= failed
    assert "queue lengths: chain against simulation" not in failed


@pytest.mark.slow
@pytest.mark.study
def test_an_off_by_one_in_the_simulators_k(monkeypatch, capsys, tmp_path):
    customer_rules = encoding.rules_of

    def faulty(model):
        first, second = model.queues
        rules = customer_rules(cp.Model([dataclasses.replace(first, discipline=cp.KLimited(3)), second]))
        assert (rules.nodes[:, layout.CONSTANT] != customer_rules(model).nodes[:, layout.CONSTANT]).sum() == 1
        return rules

    monkeypatch.setattr(encoding, "rules_of", faulty)
    (file := tmp_path / "model.json").write_text(json.dumps(LIMITED.to_dict()))
    assert main(["verify", str(file), "--json"]) == 1
    report = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    failed = {check["name"] for check in report["checks"] if check["status"] == "failed"}
    assert "means: chain against simulation" in failed
    assert all("simulation" in name for name in failed)


@pytest.mark.slow
def test_a_wrong_coefficient_in_the_expansion(monkeypatch):
    series = Expansion.series
    monkeypatch.setattr(Expansion, "series", lambda self, eps, order: series(self, 1.001 * eps, order))
    assert named(cp.verify(pair("exhaustive")), "failed") == {"chain against perturbation"}


@pytest.mark.slow
@pytest.mark.study
def test_a_method_that_gives_nan_at_some_points(monkeypatch):
    lst = ChainWork.transform
    monkeypatch.setattr(ChainWork, "transform", lambda law, s: np.where(np.imag(s).any(axis=-1), np.nan, lst(law, s)))
    monkeypatch.setattr(methods, "SIMULATED_STEPS", 1e5)
    assert "workloads: chain against transforms" in named(cp.verify(pair("gated")), "failed")


@pytest.mark.slow
def test_a_periodic_model_raises_no_false_alarm(monkeypatch):
    monkeypatch.setattr(methods, "SIMULATED_STEPS", 1e6)
    model = levy([(cp.Drift(0.3), [1, 0.5])], ["exhaustive", "gated"], [cp.Deterministic(1), cp.Deterministic(0.3)])
    report = cp.verify(model)
    assert report.passed, report
    assert "flow balance: simulation" in named(report, "passed")


@pytest.mark.slow
def test_a_report_with_nothing_checked_does_not_pass():
    report = cp.verify(levy([(cp.LaplaceExponent(lambda s: 0.3 * s, [0.3, 0]), [1])], ["gated"], [1.0]))
    assert (report.passed, bool(report), named(report, "passed"), named(report, "failed")) == (
        False,
        False,
        set(),
        set(),
    )
    assert "NOTHING CHECKED" in str(report)


@pytest.mark.slow
def test_an_unstable_model_is_refused():
    with pytest.raises(cp.UnstableError):
        cp.verify(cp.Model([queue(1.5)]))


@pytest.mark.slow
def test_a_wait_whose_formula_would_take_hours_is_refused():
    model = cp.Model([queue(0.47, 1.0, cp.BinomialGated(0.3), 1.0)] * 2)
    with pytest.raises(cp.TooLargeError, match=r"steps.*simulate"):
        cp.analyze(model).waiting_time(0).lst([0.01, 0.1, 1.0, 10.0])
