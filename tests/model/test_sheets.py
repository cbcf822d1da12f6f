"""Tables in a model file. The expected model is written out in Python."""

import csv
import datetime
import io
import json
import random
import re
import sys
import tomllib
import zipfile

import openpyxl
import pytest

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.model.io.sheets import rows
from tests.support import manual

FILE = """
time_unit = "h"
changeovers = "set-ups.csv"

[[queue]]
rows = "products.csv"
name = { column = "Product" }
arrival_rate = { column = "Orders", times = 0.125 }
service = { kind = "empirical", samples = { file = "log.csv", column = "hours", match = "product" } }
discipline = "exhaustive"
"""
TABLES = {
    "products.csv": "Product,Orders,Price\nRye,2,4.5\nPâté,1.5,6\nWalnut loaf,4,7\n",
    "set-ups.csv": "From / to,Rye,Pâté,Walnut loaf\nRye,0,0.1,0.2\nPâté,0.3,0,0.4\nWalnut loaf,0.5,0.6,0\n",
    "log.csv": "day,product,hours\nMon,Rye,0.25\nMon,Pâté,0.5\nTue,Walnut loaf,0.125\nTue,Rye,1.125\nWed,Pâté,0.75\n",
}
QUEUES = [("Rye", 0.25, [0.25, 1.125]), ("Pâté", 0.1875, [0.5, 0.75]), ("Walnut loaf", 0.5, [0.125])]
TIMES = {(0, 1): 0.1, (0, 2): 0.2, (1, 0): 0.3, (1, 2): 0.4, (2, 0): 0.5, (2, 1): 0.6}
EXPECTED = cp.Model(
    [cp.Queue(name=n, arrival_rate=rate, service=cp.Empirical(x), discipline="exhaustive") for n, rate, x in QUEUES],
    changeovers=[cp.Changeover(QUEUES[i][0], QUEUES[j][0], cp.Deterministic(time)) for (i, j), time in TIMES.items()],
    time_unit="h",
)
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def load(tmp_path):
    def load(changed=(), file=FILE):
        for name, content in (TABLES | dict(changed) | {"model.toml": file}).items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cp.load_model(tmp_path / "model.toml")

    return load


@pytest.fixture
def samples(tmp_path):
    def samples(content, unit="h", **options):
        (file := tmp_path / "times.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        service = {"kind": "empirical", "samples": {"file": file, "column": "t", **options}}
        queue = {"name": "A", "arrival_rate": 1e-6, "service": service, "discipline": "gated"}
        return list(cp.model_from_dict({"time_unit": unit, "queue": [queue]}).queues[0].service.samples)

    return samples


def with_option(name, option):
    if name == "log.csv":
        return FILE.replace('"log.csv"', f'"log.csv", {option}')
    return FILE.replace(f'"{name}"', f'{{ file = "{name}", {option} }}')


def workbook(*sheets, hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, content in enumerate(sheets):
        sheet = book.create_sheet(f"Week {number + 1}")
        sheet.sheet_state = "hidden" if number in hidden else "visible"
        for row in content:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def cells(text):
    return [[float(cell) if cell[:1].isdigit() else cell for cell in row] for row in csv.reader(text.splitlines())]


def patched(content, member, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(stream := io.BytesIO(), "w", 8) as target:
        for name in source.namelist():
            data, count = re.subn(old, new, source.read(name)) if name == member else (source.read(name), 1)
            assert count
            target.writestr(name, data)
    return stream.getvalue()


SAVED = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: "\ufeff" + text,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r").rstrip(),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(\d)\.(\d+)", r'"\1,\2"', text),
    "tabs": lambda text: text.replace(",", "\t"),
    "a line for the separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "quotes": lambda text: re.sub("[^,\n]+", r'"\g<0>"', text),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n,,\n  \n"),
    "many empty rows": lambda text: text.replace("\n", "\n" * 600, 2) + "\n" * 600,
    "empty columns": lambda text: re.sub(".+", r",\g<0>,,", text),
    "a title": lambda text: '"Hours" of; Rye, and other products\nExported,2026\n\n' + text,
    "a note": lambda text: text + "\nSource: the plant\n",
    "the header again": lambda text: text + text.splitlines()[0],
    "spaces": lambda text: text.replace(",", " ,\xa0 ").replace("t l", "t  l"),
    "capitals": lambda text: text.splitlines()[0].upper() + text[text.index("\n") :],
    "separate accents": lambda text: text.replace("é", "e\u0301"),
    "reversed columns": lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()),
    "a workbook": lambda text: workbook(cells(text)),
    "a workbook of texts": lambda text: workbook(csv.reader(text.splitlines())),
    "a title in a workbook": lambda text: workbook([["Bakery"], [], *([None, *row] for row in cells(text)), []]),
    "other sheets": lambda text: workbook([["Read me"]], cells(text), cells(text)[:2], hidden=[2]),
}


@pytest.mark.parametrize("change", SAVED.values(), ids=SAVED)
def test_tables_as_they_are_saved_give_the_clean_model(change, load, caplog):
    assert load({name: change(text) for name, text in TABLES.items()}) == EXPECTED
    assert not caplog.records


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("log.csv", "Tue,Rye", "Tue,RYE"),
        ("log.csv", "0.75\n", "0.75\nTotal,,2.75\n"),
        ("log.csv", "0.75\n", "0.75\n,Total,2.75\n"),
        ("log.csv", "0.75\n", "0.75\n,,2.75\n"),
        ("log.csv", "0.75\n", "0.75\nTotal,Pâté,1.25\nAverage,Pâté,0.625\n"),
        ("log.csv", "hours\n", "hours\n,,(h)\n"),
        ("products.csv", "4,7\n", "4,7\nTotal:,7.5,\nAverage,2.5,\n"),
        ("products.csv", "4,7\n", "4,7\n,7.5,\n"),
        ("products.csv", "Price\n", "Price\n,per week,$\n"),
        ("products.csv", "1.5", "150%"),
        ("set-ups.csv", "Rye,0,", "rye,-,"),
        ("set-ups.csv", "0.6,0\n", "0.6,\nTotal,0.8,0.7,0.6\n"),
        ("set-ups.csv", "Rye,0,0.1,0.2\nPâté,0.3,0,0.4", "Pâté,0.3,0,0.4\nRye,0,6 min,0:12:00"),
    ],
)
def test_what_a_table_may_hold_besides(name, old, new, load, caplog):
    changed = TABLES[name].replace(old, new)
    assert changed != TABLES[name]
    if "min" in new:
        changed = re.sub(r"0\.\d", r"\g<0> h", changed)
    assert load({name: changed}) == EXPECTED
    assert not caplog.records


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("log.csv", "0.5", "", "row 3, column 'hours': the cell is blank. Fill"),
        ("log.csv", "Mon,Pâté,0.5", "\n" * 600 + "Mon,Pâté,x", "row 603, column 'hours': 'x' is not a number"),
        ("log.csv", "0.5", "n/a", "row 3, column 'hours': 'n/a' is not a number. Correct"),
        ("log.csv", "0.5", "nan", "row 3, column 'hours': 'nan' is not a number"),
        ("log.csv", "0.5", "1e999", "row 3, column 'hours': '1e999' is "),
        ("log.csv", "0.5", "-0.5", "row 3, column 'hours': a time cannot be negative"),
        ("log.csv", "0.5", "0,5", "row 3: it has more cells than the header.* in quotes"),
        ("log.csv", "0.5", "1:30", "row 3, column 'hours'.* Write it as h:mm:ss"),
        ("log.csv", "0.5", "0:30:00", "row 2, column 'hours': '0.25' is a bare number among durations"),
        ("log.csv", "1.125", '"1,125"', "row 5, column 'hours': '1,125' is ambiguous.*decimal = "),
        ("log.csv", "Mon,Pâté", "Mon,", "row 3, column 'product': the cell is blank"),
        ("log.csv", "Mon,Pâté", '"Mon,Pâté', "row 3 is not valid CSV"),
        ("log.csv", "Mon,Pâté,0.5\nTue,W", '"Mon,Pâté,0.5\n"Tue",W', "row 3 is not valid CSV"),
        ("log.csv", "Walnut loaf", "Walnut lof", "no row has 'Walnut loaf' in the column 'product'. Did you mean"),
        ("log.csv", "Tue,Rye", "Average,Rye", "row 5, column 'hours': it is labelled as.*totals = false"),
        ("log.csv", "day", "Hours", "row 1: the columns 1 and 3 are both named 'hours'. Rename"),
        ("log.csv", "hours", "hour", "row 1: no column is named 'hours'. Did you mean 'hour'"),
        ("products.csv", "Pâté", "rye ", "row 3, column 'Product': 'rye' is also the name in row 2"),
        ("products.csv", "Pâté", "", "row 3, column 'Product': the cell is blank"),
        ("products.csv", "1.5", "", "row 3, column 'Orders': the cell is blank"),
        ("products.csv", "1.5", "-1", "row 3, column 'Orders': arrival_rate"),
        ("products.csv", "4,7\n", "4,7\n\nRye loaf with raisins,,\n", "row 6, column 'Orders': the cell is blank"),
        ("products.csv", "4,7\n", "4,7\nAll,7.5,\n", "row 5, column 'Orders': it may be a total.*totals = true"),
        ("products.csv", "4,7\n", "4,7\nTotal,3,\n", "row 5, column 'Orders': it is labelled as a total"),
        ("set-ups.csv", "0.4", "", "row 3, column 'Walnut loaf': .* from 'Pâté' to 'Walnut loaf' has no time. Write"),
        ("set-ups.csv", "0.4", "-", "row 3, column 'Walnut loaf': .* has no time"),
        ("set-ups.csv", "\nPâté", "\nRye", "the rows 2 and 3 are both named 'Rye'"),
        ("set-ups.csv", "\nPâté", "\nPaté", "no row is named 'Pâté'"),
        ("set-ups.csv", "From / to", "To / from", 'row 1: the labels suggest.*from = "top"'),
    ],
)
def test_a_doubt_is_refused_with_its_place(name, old, new, message, load):
    with pytest.raises(cp.ModelError, match=f"{name}[,:] {message}"):
        load({name: TABLES[name].replace(old, new)})


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("t\n1.234\n2", {}, [1.234, 2]),
        ("t\n1,234\n0,5", {}, [1.234, 0.5]),
        ("t\n1,234\n2", {}, None),
        ("t\n1,234\n2", {"decimal": "."}, [1234, 2]),
        ("t\n1.234\n2", {"decimal": ","}, [1234, 2]),
        ("n,t\na,1.234\nb,2", {}, [1.234, 2]),
        ('n,t\na,"1,234"\nb,2', {}, None),
        ("n;t\na;1,234\nb;2", {}, [1.234, 2]),
        ("n;t\na;1.234\nb;2", {}, None),
        ("n;t\n0.5;1.234\n0.5;2", {}, None),
        ("n\tt\n0.5\t1.234\n0.5\t2", {}, [1.234, 2]),
        ("n;t\n1.5;1.200\n2.5;950", {}, None),
        ("n;t\n1.5;1.200\n2.5;950", {"decimal": ","}, [1200, 950]),
        ("n;t\na;1,200\nb;95", {}, None),
        ("n,t\na,1.234\nb,950", {}, None),
        ("n,t\na,1.200\nb,1.050\nc,0", {}, [1.2, 1.05, 0]),
        ("n,t\na,1.200\nb,950\nc,0.5", {}, [1.2, 950, 0.5]),
        ('n,t\n"0,5","1,200"\nb,"1,050"', {}, None),
        ("n;t\n0.5;1,234\n0.5;2", {}, None),
        ("n;t\na;1.234\nb;0,5", {}, None),
        ("n,t\na,2.500\nb,1.234.567", {}, None),
        ("n\tt\na\t1.234\nb\t2", {}, None),
        ("n;t\na;1.234,5\nb;1 234\nc;1e-2", {}, [1234.5, 1234, 0.01]),
        ("n;t\n" + "a;0,5\n" * 3000 + "b;1.234", {}, None),
        ("n\tt\n" + "a\t1,234\n" * 3000 + "b\t0,5", {}, [1.234] * 3000 + [0.5]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mark_is_never_guessed_to_set_off_thousands(text, options, expected, samples):
    if expected is None:
        with pytest.raises(cp.ModelError, match=r"row \d+, column 't': .* is ambiguous"):
            samples(text, **options)
    else:
        assert samples(text, **options) == expected


def test_the_model_says_whether_a_doubtful_row_is_a_total(load, samples):
    products = TABLES["products.csv"] + "All,7.5,\n"
    assert load({"products.csv": products}, with_option("products.csv", "totals = true")) == EXPECTED
    renamed = {name: text.replace("Rye", "Total") for name, text in TABLES.items()}
    assert load(renamed, with_option("products.csv", "totals = false")).names == ("Total", "Pâté", "Walnut loaf")
    with pytest.raises(cp.ModelError, match="row 5, column 't': it may be a total"):
        samples("t\n1\n2\n3\n6")
    assert samples("t\n1\n2\n3\n6", totals=True) == samples("n,t\n,1\n,2\n,3\nSum,6") == [1, 2, 3]
    assert samples("t\n1\n2\n3\n6", totals=False) == [1, 2, 3, 6]


def test_a_name_that_is_also_a_unit_is_a_queue(load):
    file = "[[queue]]\nrows = 'sizes.csv'\nname = { column = 'size' }\narrival_rate = 0.1\ndiscipline = 'gated'\n"
    model = load({"sizes.csv": "size\nS\nM\n007"}, file + "service = { kind = 'exponential', mean = 1 }")
    assert model.names == ("S", "M", "007")


def test_rows_of_other_products_are_named(load, caplog):
    log = TABLES["log.csv"] + "Wed,Bun,1\nWed,Bun ,2\n"
    wider = ",Rye,Pâté,Walnut loaf,Bun\nRye,0,0.1,0.2,1\nPâté,0.3,0,0.4,1\nWalnut loaf,0.5,0.6,0,1\nBun,1,1,1,0"
    assert load({"log.csv": log, "set-ups.csv": wider}) == EXPECTED
    assert "left out 2 rows with no queue's name in the column 'product', the first in row 7: 'Bun'" in caplog.text
    assert "left out the changeovers of 'Bun'" in caplog.text


def test_a_stray_name_like_a_queues_is_refused_and_another_product_is_not(load):
    log = TABLES["log.csv"] + "Thu,Walnut loaf,0.125\n" * 9
    for slip in "Walnut-loaf", "Wallnut loaf", "**Walnut loaf**", "\x1b[32mWalnut loaf\x1b[0m", "Walnut loaf again":
        with pytest.raises(cp.ModelError, match=r"row 16, column 'product': .* a slip for 'Walnut loaf'"):
            load({"log.csv": f"{log}Fri,{slip},3\n"})
    for others in "Fri,Walnut bun,3\n", "Fri,Walnut loaf XL,3\n" * 3, "Fri,Rye 2,3\n":
        assert load({"log.csv": log + others}).queues[2].service.moment(1) == pytest.approx(0.125)


def test_changeovers_from_the_top_in_minutes_and_beside_a_listed_one(load):
    table = "To / from,Rye,Pâté,Walnut loaf\nRye,,18,30\nPâté,,,36\nWalnut loaf,12,24,\n"
    listed = "[[changeover]]\nsource = 'Rye'\ntarget = 'Pâté'\ntime = { kind = 'exponential', mean = 0.1 }"
    model = load({"set-ups.csv": table}, with_option("set-ups.csv", f"from = 'top', times = {1 / 60}") + listed)
    times = {(model.position(one.source), model.position(one.target)): one.time.moment(1) for one in model.changeovers}
    assert times == pytest.approx(TIMES, rel=1e-15)
    assert model.switchover(0, 1) == cp.Exponential(mean=0.1)
    with pytest.raises(cp.ModelError, match=r"row 2, column 'Pâté': .* also a \[\[changeover"):
        load((), FILE + listed)


def test_any_parameter_comes_from_a_column_and_a_group_or_class_finds_its_rows(load):
    file = """
    [[queue]]
    rows = "a.csv"
    name = { column = "name" }
    count = { column = "how many" }
    capacity = { column = "room" }
    discipline = { column = "rule" }
    arrival_rate = 0.01
    service = { kind = "empirical", samples = { file = "b.csv", column = "t", match = "who" } }
    [[queue]]
    name = "C"
    discipline = "gated"
    [[queue.classes]]
    name = "high"
    arrival_rate = 0.01
    service = { kind = "deterministic", value = { file = "b.csv", column = "t", match = "who" } }
    """
    tables = {"a.csv": "name,how many,room,rule\nA,2,5,Gated\nB,1,inf,exhaustive"}
    model = load(tables | {"b.csv": "who,t\nA,1\nA2,2\nB,3\nC.high,4\nC,5"}, file)
    assert [(each.name, each.capacity, each.discipline.kind, each.service.moment(1)) for each in model.queues] == [
        ("A1", 5, "gated", 1),
        ("A2", 5, "gated", 2),
        ("B1", None, "exhaustive", 3),
        ("C", None, "gated", 4),
    ]


def test_another_encoding_must_be_named(load):
    for encoding in ("windows-1252", "utf-16"):
        log = {"log.csv": TABLES["log.csv"].encode(encoding)}
        with pytest.raises(cp.ModelError, match=r"log.csv: it is not text in 'UTF-8'.*encoding = "):
            load(log)
        assert load(log, with_option("log.csv", f"encoding = '{encoding}'")) == EXPECTED
    with pytest.raises(cp.ModelError, match="unknown encoding"):
        load((), with_option("log.csv", "encoding = 'ansii'"))


def test_durations_in_cells(samples):
    assert samples("t\n0:30:00\n90 min\n1 days 00:00:00\n0") == [0.5, 1.5, 24, 0]
    book = workbook([["t"], [datetime.time(0, 30)], [datetime.timedelta(hours=30)]])
    assert samples(book, "min") == [30, 1800]
    with pytest.raises(cp.ModelError, match="a duration needs a unit"):
        samples(book, None)
    with pytest.raises(cp.ModelError, match="Leave times out"):
        samples(book, times=24)
    with pytest.raises(cp.ModelError, match=r"sheet 'Week 1', row 2, column 't': .* is a date"):
        samples(workbook([["t"], [datetime.date(2026, 5, 1)]]))


def formatted(number_format):
    book = openpyxl.load_workbook(io.BytesIO(workbook([["t"], [30]])))
    book.active["A2"].number_format = number_format
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("options", [{}, {"times": 1 / 60}])
def test_formats_with_different_units_are_refused_whatever_the_factor(options, samples):
    book = openpyxl.load_workbook(io.BytesIO(workbook([["t"], [30], [2]])))
    book.active["A2"].number_format, book.active["A3"].number_format = '0 "min"', '0 "h"'
    book.save(stream := io.BytesIO())
    with pytest.raises(cp.ModelError, match="several units, h and min"):
        samples(stream.getvalue(), **options)


IN_MINUTES = ["Time (min)", "time_min", "Minutes per job", "Zeit [Min.]", "Dauer in Minuten", "t (min/job)"]


@pytest.mark.parametrize(
    ("content", "column"),
    [
        *((f"{heading}\n30", heading) for heading in IN_MINUTES),
        *((text, "t") for text in ["t\nmin\n30", "Times in minutes\nt\n30", "t\n30\nNote: all in min"]),
        *((formatted(each), "t") for each in ['0.0 "min"', r"0\ \m\i\n"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "workbook",
)
def test_another_unit_is_refused_until_times_answers_it(content, column, samples):
    with pytest.raises(cp.ModelError, match=rf"row \d, column .*times = {1 / 60} .*times = 1 "):
        samples(content, column=column)
    assert samples(content, column=column, times=1 / 60) == [0.5]
    for options in ({"times": 1}, {"unit": "min"}, {"unit": None}):
        assert samples(content, column=column, **options) == [30]


@pytest.mark.parametrize(
    "top",
    [
        "n,Min",
        "n,Line D",
        "t (max),t (min)",
        "Log of 3 days\nn,t",
        "Jobs in week 12 (US)\nn,t",
        "Breaks in min\nn,hours",
    ],
)
def test_what_only_looks_like_a_unit(top, samples):
    assert samples(top + "\n40,30", column=top.split(",")[-1]) == [30]


def test_the_unit_of_a_rate_and_of_changeovers(load):
    def per(unit):
        file = FILE.replace('"Orders", times = 0.125', f'"Orders per {unit}"')
        return load({"products.csv": TABLES["products.csv"].replace("Orders", f"Orders per {unit}")}, file)

    assert per("hour").queues[0].arrival_rate == 2
    with pytest.raises(cp.ModelError, match=f"per day.*times = {1 / 24} "):
        per("day")
    for corner in ("Set-up (min)", "Set-up times in minutes\n", "Unit:,min\n"):
        table = {"set-ups.csv": TABLES["set-ups.csv"].replace("From / to", corner)}
        with pytest.raises(cp.ModelError, match=f"set-ups.csv, row .*times = {1 / 60} "):
            load(table)
        assert load(table, with_option("set-ups.csv", "times = 1")) == EXPECTED
    for name in ("S", "Min", "Days"):
        assert load({file: text.replace("Rye", name) for file, text in TABLES.items()}).names[0] == name


def test_a_label_that_suggests_the_top_is_asked_about(load):
    def labelled(corner):
        return load({"set-ups.csv": TABLES["set-ups.csv"].replace("From / to", corner)})

    for corner in [
        "From → / To ↓",
        "From →",
        "from (columns)",
        "Next \\ Previous",
        "Nach/Von",
        "To ↓ From →",
        "To",
        ",Von\n",
    ]:
        with pytest.raises(cp.ModelError, match="the labels suggest"):
            labelled(corner)
    for corner in [
        "From ↓ to →",
        "Von/Nach",
        "From → To",
        "From",
        "Time to clean",
        "from (rows)",
        "Previous \\ Next",
        ",To\nFrom",
    ]:
        assert labelled(corner) == EXPECTED


def test_a_label_is_found_in_any_column(samples):
    log = "Product,Job,t\nA,J1,1\nA,J2,2\nA,{},3"
    for content in (log.format("Total"), workbook(cells(log.format("Subtotal:")))):
        assert samples(content, match="Product") == [1, 2]
    assert samples("n,Job,t\n" + "x,J,1\n" * 600 + "x,Sum,600") == [1] * 600
    assert samples(log.format("Total Foods").replace("3", "4")) == [1, 2, 4]
    with pytest.raises(cp.ModelError, match="row 4, column 't': 'A total' may be data"):
        samples(log.format("A total"))
    assert samples(log.format("A total"), totals=True) == [1, 2]


@pytest.mark.parametrize(
    "products", ["S,1\nAverage,2\nL,3", "S,1\nL,3\nAverage,2", "S,1\nL,2\nMean,3", "S,1\nSum,3\nL,2"]
)
def test_no_product_is_taken_for_a_total_unasked(products, load):
    table = {"products.csv": "Product,Orders\n" + products}
    file = "[[queue]]\nname = { column = 'Product' }\narrival_rate = %s\ndiscipline = 'gated'\n"
    file += "service = { kind = 'exponential', mean = 0.1 }\nrows = "
    for rate in ("{ column = 'Orders' }", "1"):
        with pytest.raises(cp.ModelError, match="totals = false"):
            load(table, file % rate + "'products.csv'")
        assert len(load(table, file % rate + "{ file = 'products.csv', totals = false }").names) == 3


def test_a_group_takes_the_changeovers_of_its_name(load):
    table = (
        TABLES["set-ups.csv"].replace("Rye,0,", "Rye,0.05,").replace("0.3,0,", "0.3,0.05,").replace(",0\n", ",0.05\n")
    )
    model = load({"set-ups.csv": table}, FILE + "count = 2")
    times = {(model.position(one.source), model.position(one.target)): one.time.moment(1) for one in model.changeovers}
    assert times == {(i, j): TIMES.get((i // 2, j // 2), 0.05) for i in range(6) for j in range(6) if i != j}
    for content, message in [
        (table.replace("Rye,0.05", "Rye,"), "from 'Rye1' to 'Rye2' has no time"),
        (workbook(cells(table), cells(table)), "each have these columns"),
    ]:
        with pytest.raises(cp.ModelError, match=message):
            load({"set-ups.csv": content}, FILE + "count = 2")


def test_a_formula_needs_its_stored_value(samples, load):
    book = workbook([["t"], [1], ["=1+1"], [5]])

    def storing(cell):
        return patched(book, SHEET, rb'<c r="A3">.*?</c>', b'<c r="A3"' + cell + b"</c>")

    zero = storing(b"><f>1+1</f><v>0</v>")
    assert samples(storing(b"><f>1+1</f><v>2</v>")) == [1, 2, 5]
    assert samples(storing(b' t="str"><f>""</f><v></v>')) == [1, 5]
    assert samples(patched(zero, "xl/workbook.xml", b'fullCalcOnLoad="1"', b"")) == [1, 0, 5]
    for content in (book, zero):
        with pytest.raises(cp.ModelError, match="row 3, column 't': its formula has no stored value"):
            samples(content)
    with pytest.raises(cp.ModelError, match="row 3, column 't': '#DIV/0!' is not a number"):
        samples(storing(b' t="e"><f>1/0</f><v>#DIV/0!</v>'))
    for name, text in TABLES.items():
        header, first, *rest = cells(text)
        with pytest.raises(cp.ModelError, match=f"{name}.*formula has no stored value"):
            load({name: workbook([header, ["=A9"] * len(first), *rest])})


def test_sheets(samples, monkeypatch):
    book = workbook([["t"], [1]], [["t"], [2], [3]])
    with pytest.raises(cp.ModelError, match="the sheets 'Week 1', 'Week 2' each have these columns"):
        samples(book)
    with pytest.raises(cp.ModelError, match="there is no sheet 'May'"):
        samples(book, sheet="May")
    assert samples(book, sheet="week 2") == [2, 3]
    assert samples(patched(workbook([["t"], [2], [3]]), SHEET, b"A1:A3", b"A1:A2")) == [2, 3]
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(cp.UnsupportedError, match="pip install openpyxl"):
        samples(book)


def test_limits_and_files_that_are_no_table(samples, load, tmp_path):
    book = workbook([["t"], [1]])
    for content, message in [
        (b"t\n" + b"1\n" * rows.MOST_ROWS, "more than 2,500,000 rows"),
        (b"t," * rows.LONGEST_LINE, "a line of more than 128 KiB"),
        (patched(book, SHEET, b"<sheetData>", b"<sheetData>" + b" " * 17 * 2**20), "unpacks to 17 MiB"),
        (book[:-30], "damaged"),
        (b"\xd0\xcf\x11\xe0", "an xls workbook"),
        (b"", "it is empty"),
        (b"t\n", "has no numbers"),
    ]:
        with pytest.raises(cp.ModelError, match=f"times.csv.*{message}"):
            samples(content)
    with (tmp_path / "large").open("wb") as stream:
        stream.truncate(rows.LARGEST_TABLE + 1)
    for name, message in [("large", "larger than 512 MiB"), ("absent", "No such file"), (".", "not a regular file")]:
        with pytest.raises(cp.ModelError, match=message):
            load((), FILE.replace("log.csv", name))
    with pytest.raises(cp.ModelError, match="more than 1,000 rows"):
        load({"products.csv": "Product,Orders\n" + "".join(f"P{i},1\n" for i in range(1001))})


def test_a_fuzz_raises_nothing_but_model_errors(load):
    draw, refusals = random.Random(0), []
    for _ in range(60):
        name, text = draw.choice(list(TABLES.items()))
        parts = re.split("([,\n])", text)
        for _ in range(draw.randint(1, 3)):
            parts[draw.randrange(len(parts))] = draw.choice(
                ["", "\n", ",", ";", '"', "\0", "Total", "1 h", "-", "1e70"]
            )
        try:
            load({name: "".join(parts)})
        except cp.ModelError as error:
            refusals.append(str(error))
    assert 0 < len(refusals) < 60
    assert all(".csv" in refusal for refusal in refusals)


def test_what_is_stored_needs_no_table(load, tmp_path):
    model = load()
    for name in TABLES:
        (tmp_path / name).unlink()
    assert ".csv" not in (text := json.dumps(model.to_dict()))
    assert cp.model_from_dict(json.loads(text)) == EXPECTED


@pytest.mark.parametrize("name", TABLES)
def test_no_output_overwrites_a_table(name, load, tmp_path, capsys):
    load()
    assert main(["analyze", str(tmp_path / "model.toml"), "--csv", str(tmp_path / name)]) == 2
    assert "an output would overwrite it" in capsys.readouterr().err
    assert cp.load_model(tmp_path / "model.toml") == EXPECTED


def test_a_dictionary_starts_from_the_working_folder(load, tmp_path, monkeypatch):
    load()
    monkeypatch.chdir(tmp_path)
    assert cp.model_from_dict(tomllib.loads(FILE)) == EXPECTED


def test_the_bakery_is_copied_and_replaces_no_file(tmp_path, capsys):
    source, folder = manual.ROOT / "data/examples/bakery", tmp_path / "new"
    for _ in range(2):
        assert main(["example", "bakery", "--folder", str(folder)]) == 0
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == {
        name: (source / name).read_bytes() for name in ["model.toml", *TABLES]
    }
    model = cp.load_model(folder / "model.toml")
    assert model == cp.load_example("bakery")
    (shown,) = manual.examples("docs/reference/spreadsheets.md", "text")
    assert tomllib.loads(shown) == tomllib.loads((source / "model.toml").read_text())
    log = list(csv.DictReader((source / "log.csv").read_text().splitlines()))
    for queue in model.queues:
        assert list(queue.service.samples) == [float(row["hours"]) for row in log if row["product"] == queue.name]
    (tmp_path / "products.csv").write_text("mine")
    assert main(["example", "bakery", "--folder", str(tmp_path)]) == 2
    assert "products.csv is there already" in capsys.readouterr().err
    assert [(file.name, file.read_text()) for file in tmp_path.glob("*.*")] == [("products.csv", "mine")]
