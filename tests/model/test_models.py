"""Models, their files, and bad input."""

import copy
import json
import pickle
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc_polling as cp
from tests.support import strategies
from tests.support.models import exp, pair, queue

TEXT = """\
[[queue]]
name = "café"
arrival_rate = 0.3
service = { kind = "exponential", rate = 1.0 }
discipline = { kind = "k-limited", k = 3 }
"""
MODEL = cp.Model([queue(0.3, 1.0, cp.KLimited(3), name="café")])


@given(strategies.models())
def test_round_trips(model):
    for twin in (
        cp.model_from_dict(json.loads(json.dumps(model.to_dict()))),
        pickle.loads(pickle.dumps(model)),
    ):
        assert (twin, hash(twin), twin.to_dict()) == (model, hash(model), model.to_dict())


def test_models_are_immutable():
    for part, field in (
        (MODEL, "route"),
        (MODEL.queues[0], "capacity"),
        (exp(1), "rate"),
        (cp.Bernoulli(0.5), "p"),
    ):
        with pytest.raises(AttributeError):
            setattr(part, field, 1)


def test_disciplines_with_equal_parameters_differ():
    assert len({cp.Bernoulli(0.5), cp.BernoulliType(0.5), cp.BinomialGated(0.5), cp.BinomialExhaustive(0.5)}) == 4


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("m.toml", TEXT.encode()),
        ("m.TOML", TEXT.replace("\n", "\r\n").encode("utf-8-sig")),
        ("m.toml", TEXT.encode("utf-16")),
        (
            "m.toml",
            ("version = 1\n" + TEXT).replace("k-limited", "K_Limited").replace("0.3", '" 0.3"').encode(),
        ),
        ("m.JSON", json.dumps(tomllib.loads(TEXT)).encode("utf-16")),
        ("m.txt", json.dumps(tomllib.loads(TEXT)).encode()),
    ],
)
def test_files_as_people_save_them(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert cp.load_model(tmp_path / name) == MODEL


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (TEXT, " \n", "the file is empty"),
        ("[[queue]]", "[[queue]", r"not valid TOML.*line 1"),
        ("[[queue]]", "[queue]", "two brackets"),
        ("[[queue]]", "version = 2\n[[queue]]", "format version 2"),
        ("[[queue]]", "[[queues]]", "Did you mean 'queue'"),
        (
            "arrival_rate",
            "arival_rate",
            "queue 'café': unknown key 'arival_rate'. Did you mean 'arrival_rate'",
        ),
        ("k-limited", "k-limted", "Did you mean 'k-limited'"),
        ("0.3", "-0.3", "queue 'café': arrival_rate = -0.3 is negative"),
        ("0.3", "nan", "arrival_rate must be a finite number"),
        ("0.3", '"0,3"', "has a comma"),
        ("0.3", "true", "must be a number"),
        ("1.0", "inf", "service: exponential: rate must be a finite number"),
        ("1.0", "1.0, mean = 1.0", "found both"),
        ("k = 3", "k = 0", "k must be a whole number from 1"),
        ("k = 3", "k = 1.5", "not 1.5"),
        (", k = 3", "", "the key 'k' is missing"),
        ('{ kind = "exponential", rate = 1.0 }', "1.0", "bare number 1.0 is ambiguous"),
        (TEXT, TEXT + TEXT, "two queues are named"),
        (TEXT, TEXT + 'route = "cyclic"', "unknown key 'route'"),
        (TEXT, '{"queue": [], "queue": []}', "given twice"),
        (TEXT, '{"queue": ' + "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:25],
)
def test_bad_files(old, new, message, tmp_path):
    (file := tmp_path / "model").write_text(TEXT.replace(old, new), "utf-8")
    with pytest.raises(cp.ModelError, match=message) as raised:
        cp.load_model(file)
    assert str(raised.value).startswith(str(file))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cp.Exponential(2.0), "ambiguous"),
        (lambda: cp.Hyperexponential([0.5, 0.6], [1, 2]), "must sum to 1"),
        (lambda: cp.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never ends"),
        (lambda: cp.PhaseType([1, 0], [[-1, 2], [0, -1]]), r"generator\[0\] sums to 1"),
        (lambda: cp.Map([[-1]], [[2]]), "must sum to 0"),
        (lambda: cp.Map([[-1, 0], [0, -1]], np.eye(2)), "never reach each other"),
        (lambda: cp.Bernoulli(1.2), "probability"),
        (lambda: pair("globally-gated", "gated"), "all queues or on none"),
        (lambda: pair("gated", route=cp.Table([0, 0])), "never visits queue 'Q2'"),
        (lambda: pair("gated", route=cp.Table([0, 2])), "2 is not a queue"),
        (lambda: pair("gated", route=cp.Random(np.eye(2))), "never reaches"),
        (lambda: cp.Model([queue(cp.ByPosition([1, 1], [1]))]), "visit has 2 rates"),
        (lambda: cp.Model([]), "queues has 0 entries"),
        (lambda: cp.solve("model.toml"), "expected a Model"),
        (lambda: cp.solve(MODEL).queue_lengths("visit_start"), "needs queue="),
        (lambda: cp.solve(MODEL).queue_lengths(queue=0), r"\.marginal\(0\)"),
        (lambda: cp.solve(MODEL).queue_lengths("visit_begin", 0), "Did you mean"),
        (lambda: cp.solve(MODEL).waiting_time(-1), "not a queue"),
        (lambda: cp.solve(MODEL).waiting_time(0).icdf(99), "from 0 to 1"),
        (lambda: cp.solve(pair("gated")).queue_lengths().pmf([1]), "one entry for each of the 2"),
        (lambda: cp.transient(MODEL, [-1]), "0 or more"),
        (
            lambda: cp.transient(MODEL, [1], start=[9], truncation=cp.Truncation([5])),
            "outside the truncation",
        ),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(cp.ModelError, match=message):
        make()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: cp.solve(cp.Model([queue(0.1, cp.Deterministic(2))]), solver="sparse"), "queue 'Q1'.*two-moment"),
        (
            lambda: cp.solve(cp.Model([queue(0.1, 1, cp.TimeLimited(cp.Gamma(2, 1), False), 1)]), solver="sparse"),
            "two-moment",
        ),
        (lambda: cp.solve(cp.Model([queue(0.1, order="sjf")])), "Use simulate"),
        (lambda: cp.solve(cp.Model([queue(0.1, cp.Erlang(2, 1), order="ps")])), "Use simulate"),
        (lambda: cp.solve(cp.Model([queue(0.1, order="lcfs")])).waiting_time(0), "Use simulate"),
        (lambda: cp.solve(MODEL).queue_lengths().pgf([3]), "outside the unit disc"),
        (lambda: cp.solve(MODEL).waiting_time(0).lst(-0.5), "Re s >= 0"),
    ],
)
def test_what_the_chain_cannot_answer(ask, message):
    with pytest.raises(cp.UnsupportedError, match=message):
        ask()


@given(st.floats(0.01, 100), st.one_of(st.floats(0.01, 50), st.sampled_from([1, 0.5, 1 / 3, 0.1])))
def test_two_moment_fit(mean, scv):
    law = cp.TwoMoment(mean, scv)
    assert (law.moment(1), law.moment(2)) == pytest.approx((mean, mean**2 * (1 + scv)), rel=1e-9)


def places(content):
    for key in content if isinstance(content, dict) else range(len(content)):
        yield content, key
        if isinstance(content[key], dict | list):
            yield from places(content[key])


@pytest.mark.slow
@settings(max_examples=300)
@given(strategies.models(), st.data())
def test_damaged_content_raises_nothing_but_model_errors(model, data):
    content = copy.deepcopy(model.to_dict())
    holder, key = data.draw(st.sampled_from(list(places(content))))
    junk = st.one_of(st.none(), st.booleans(), st.floats(), st.integers(), st.just(10**400), st.text(max_size=4))
    holder[key] = data.draw(st.one_of(junk, st.lists(junk, max_size=2), st.dictionaries(st.just("kind"), junk)))
    try:
        loaded = cp.model_from_dict(content)
    except cp.ModelError:
        return
    assert cp.model_from_dict(loaded.to_dict()) == loaded
