"""The report: its numbers against closed forms, its text, and its file."""

import json
import math
import re
import sys
from html.parser import HTMLParser

import pytest

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.reporting import digits, sources
from ctmc_polling.reporting.system import system
from tests.support.feature_table import EXAMPLES
from tests.support.field_models import FIELD
from tests.support.models import exp, queue

MM1 = cp.Model([queue(0.5)], time_unit="h")
NAMES = ["<script>x</script>", "$x$", "R&D", "_a", "队列", '"--><a>']


class Page(HTMLParser):
    """`pieces` has each piece of text with the tag around it."""

    def __init__(self, markup):
        super().__init__()
        self.markup, self.tags, self.pieces, self.rows = markup, [], [], []
        self.feed(markup.replace("\u00a0", " "))
        self.text = "".join(words for tag, words in self.pieces if tag != "style")

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, words):
        self.pieces.append((tag := self.tags[-1][0] if self.tags else None, words))
        if tag in ("th", "td"):
            self.rows[-1].append(words)

    def card(self, title):
        return self.pieces[self.pieces.index(("span", title)) + 1][1]

    def cell(self, name, heading):
        start = next(place for place, row in enumerate(self.rows) if heading in row)
        return next(row for row in self.rows[start:] if row[0] == name)[self.rows[start].index(heading)]


def holds(words, truth, slack=1):
    """Whether the truth is within the error that is written, or else within one of the last digit."""
    value, *error = re.findall(r"[0-9.]+", words)
    return abs(float(value) - truth) <= slack * (float(error[0]) if error else 10.0 ** -len(value.partition(".")[2]))


@pytest.fixture
def page_of(tmp_path, monkeypatch):
    """Without the plots, which take most of the time."""
    monkeypatch.setattr("ctmc_polling.reporting.page.pictures", lambda *_: "")
    return lambda subject, **options: Page(cp.report(subject, tmp_path / "a.html", **options).path.read_text("utf-8"))


def is_mm1(page, slack=1):
    """P(W > t) = exp(−t / 2) / 2 and P(S > t) = exp(−t / 2)."""
    truths = {"Mean wait (h)": 1, "Wait, 95% (h)": 2 * math.log(10), "Wait, 99% (h)": 2 * math.log(50)}
    truths |= {"Mean sojourn (h)": 2, "Sojourn, 99% (h)": 2 * math.log(100), "Throughput (per h)": 0.5}
    return all(holds(page.cell("Q1", heading), truth, slack) for heading, truth in truths.items())


@pytest.mark.parametrize("route", [lambda model: model, cp.solve, lambda model: cp.simulate(model, 1)])
def test_the_figures_of_the_mm1_queue(route, page_of):
    page = page_of(result := route(MM1), limit=10)
    is_simulated = isinstance(result, cp.Simulation)
    assert is_mm1(page, 1 + is_simulated)
    assert holds(page.cell("Q1", "Wait over 10 h"), 50 * math.exp(-5), 1 + is_simulated)
    assert holds(page.card("99% wait at most"), 2 * math.log(50), 1 + is_simulated)
    assert [page.card(title) for title in ("Load", "Room for more demand", "Lost customers")] == ["50%", "100%", "none"]
    assert ("±" in page.card("99% wait at most")) == ("confidence interval" in page.text) == is_simulated


def test_a_slow_method_leaves_the_percentiles_to_a_simulation(page_of, monkeypatch):
    monkeypatch.setattr(sources, "OWN_SHARE", 0.0)
    page = page_of(cp.analyze(MM1))
    assert is_mm1(page, 2)
    assert (page.card("Mean wait"), "±" in page.card("99% wait at most")) == ("1.00 h", True)
    assert "It was asked for the percentiles." in page.text


def test_a_short_run_gets_a_longer_one_for_its_percentiles(page_of):
    page = page_of(short := cp.simulate(MM1, 1, customers=30_000), quantiles=0.999)
    words = page.card("99.9% wait at most")
    assert holds(words, 2 * math.log(500), 2)
    assert float(words.split()[2]) < short.waiting_time(0).icdf(0.999).error / 2
    assert "That run was too short" in page.text


@pytest.mark.parametrize(
    ("limit", "verdict"), [(7.9, "met at every queue"), (7.7, "missed at Q1"), (2 * math.log(50), "too close to call")]
)
def test_the_verdict_on_a_limit(limit, verdict, page_of):
    assert f" h is {verdict}" in page_of(MM1, limit=limit).text


def test_what_there_is_no_time_for_is_left_out_and_gets_no_verdict(page_of):
    page = page_of(cp.analyze(MM1), limit=10, max_time=1e-9)
    assert page.card("Mean wait") == "1.00 h"
    assert "in part: the percentiles and the shares beyond the limit." in page.text
    assert "The aim" not in page.text


def test_a_queue_without_a_percentile_is_named_on_its_card(page_of, monkeypatch):
    """The formulas lack the tail of a queue that is fed by routing, and here the simulator has no time."""
    monkeypatch.setattr(sources, "SIMULATION_SHARE", 0.0)
    page = page_of(cp.Model([queue(0.2, 1.0, "gated", 0.1, routing={1: 0.5}), queue(0.0, 1.0, "gated", 0.1)]))
    assert ("small", "at Q1, but unknown at Q2") in page.pieces


def test_an_overloaded_buffer(page_of):
    """The lengths 0 to 3 have the weights 1, 2, 4 and 8."""
    page = page_of(cp.Model([queue(2.0, capacity=3)]))
    assert (page.card("Load"), page.card("Room for more demand")) == ("200%", "none")
    assert holds(page.card("Lost customers"), 100 * 8 / 15)
    assert holds(page.card("Mean wait"), (2 + 2 * 4) / 7)


def test_impatient_customers(page_of):
    """With a patience as long as a service, the length is that of an M/M/∞ queue, so 1 − 1/e are served."""
    assert holds(page_of(cp.Model([queue(1.0, patience=exp(1))])).card("Impatient customers"), 100 / math.e)


def test_equal_queues_share_a_row_and_limits_lower_the_room(page_of):
    """Each 1-limited queue is stable up to ρ + λ r = 1, which is 0.3 + 0.1 · 0.6 here."""
    model = cp.Model([queue(0.1, 1.0, cp.KLimited(1), 0.2, name=f"A{k}") for k in (1, 2, 3)])
    page = page_of(cp.simulate(model, 1))
    assert holds(page.card("Room for more demand"), 100 / 0.36 - 100)
    assert [row[0] for row in page.rows] == ["Queue", "A1 to A3", "all"] * 2
    assert holds(page.cell("all", "Share of the server's time"), 30, 2)


def test_a_limit_that_is_only_bounded_is_given_as_a_bound(page_of):
    """The limited queue alone fills the server at 0.2 + 0.2 · 1 = 0.4 times its rate."""
    model = cp.Model([queue(0.2, 1.0, cp.KLimited(1), 0.5), queue(0.1, 1.0, "gated", 0.5, capacity=2)])
    assert re.fullmatch(r"(at most|.*% to) 15[01]%", page_of(model).card("Room for more demand"))


def test_the_work_of_a_levy_model(page_of):
    """It is that of the M/M/1 queue, and the rest of a switchover that is too short to matter."""
    inputs = [cp.Input(cp.CompoundPoisson(0.5, exp(1)), [1])]
    page = page_of(cp.LevyModel(inputs=inputs, queues=[cp.LevyQueue(discipline="exhaustive", switchover=exp(1e-4))]))
    assert holds(page.card("Mean work"), 1)
    assert holds(page.cell("Q1", "Work, 99%"), 2 * math.log(50))


@pytest.mark.parametrize(
    ("value", "error", "is_simulated", "words"),
    [
        (3.14159, 1e-9, False, "3.14"),
        (3.14159, 0.03, False, "3.1"),
        (3.14159, 0.03, True, "3.14 ± 0.04"),
        (12345.0, 30, False, "12,340 ± 40"),
        (0.0055, 5e-6, True, "0.005500 ± 0.000006"),
        (1e-12, 8e-9, False, "< 9×10⁻⁹"),
        (2.0, math.inf, False, "unknown"),
        (math.nan, math.nan, False, "–"),
    ],
)
def test_no_digit_goes_beyond_the_error(value, error, is_simulated, words):
    assert digits.figure(value, error, is_simulated).replace("\u00a0", " ") == words


def test_each_feature_has_words_of_its_own():
    texts = [Page(system(model)).text for model in EXAMPLES.values()]
    assert len(set(texts)) == len(texts)
    assert not [text for text in texts if re.search("None|`|object at", text)]


@pytest.mark.slow
def test_names_stay_text_and_the_page_needs_nothing_else(tmp_path):
    queues = [queue(0.02 * k, 1.0, "gated", 0.1, name=name) for k, name in enumerate(NAMES, 1)]
    written = cp.report(cp.Model(queues, time_unit="<b>"), tmp_path / "a.html", title="</title><u>", quantiles=0.9)
    page = Page(written.path.read_text("utf-8"))
    tags = [tag for tag, _ in page.tags]
    assert (written.left_out, tags.count("svg")) == ({}, 4)
    assert not {"script", "a", "b", "u", "link", "img", "image"} & set(tags)
    assert ("h1", "</title><u>") in page.pieces
    drawn = [words.strip("\u200b") for tag, words in page.pieces if tag == "text"]
    assert [(("th", name) in page.pieces, drawn.count(name)) for name in NAMES] == [(True, 4)] * len(NAMES)
    ids = {attributes.get("id") for _, attributes in page.tags}
    targets = re.findall(r'(?:href="|src="|url\()([^")]*)', page.markup)
    assert targets
    assert {target.removeprefix("#") for target in targets} <= ids
    assert not re.search("https?:|@import", page.markup)


def test_without_matplotlib_the_command_says_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib.style", None)
    (tmp_path / "m.json").write_text(json.dumps(MM1.to_dict()))
    assert main(["report", "m.json", "--json"]) == 0
    out, err = capsys.readouterr()
    page = Page((tmp_path / json.loads(out)["file"]).read_text("utf-8"))
    assert is_mm1(page)
    assert all("pip install matplotlib" in words for words in (err, page.text))
    assert main(["report", "m.json", "--output", "m.json"]) == 2


@pytest.mark.parametrize(
    ("subject", "options", "message"),
    [
        ("m.toml", {}, "expected a model"),
        (MM1, {"quantiles": [99]}, "between 0 and 1"),
        (MM1, {"quantiles": []}, "at least one level"),
        (MM1, {"limit": -1}, "limit"),
        (MM1, {"title": 3}, "title"),
        (cp.Model([queue(1.5)]), {}, "unstable"),
    ],
)
def test_a_refusal_leaves_the_old_file(subject, options, message, tmp_path):
    (file := tmp_path / "a.html").write_text("old")
    with pytest.raises(cp.PollingError, match=message):
        cp.report(subject, file, **options)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.study
@pytest.mark.parametrize("name", FIELD)
def test_a_real_system_gets_a_whole_report(name, tmp_path):
    written = cp.report(FIELD[name](), tmp_path / "a.html")
    assert written.left_out == {}
    assert "unknown" not in Page(written.path.read_text("utf-8")).card("99% wait at most")
