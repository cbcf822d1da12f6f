"""A log of a million rows, against the library that reads it: python -m benchmarks.sheets [--only xlsx]

With --only use, the time of each method on laws with 100,000 samples each.
"""

import argparse
import collections
import contextlib
import csv
import datetime
import gc
import json
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl

import ctmc_polling as cp
from benchmarks.processes import STARTED, runs
from benchmarks.run import header, row

NAMES = [f"Product {letter}" for letter in "ABCDEFGHIJ"]
# The separator, the decimal mark and the decimals of each log.
LOGS = {
    "plain.csv": (",", ".", 2),
    "all-digits.csv": (",", ".", 15),
    "semicolons.csv": (";", ",", 3),
    "workbook.xlsx": (None, None, 3),
}


def write_log(path, size):
    """Each row has a time stamp of its own, a product and a time."""
    separator, mark, decimals = LOGS[path.name]
    random, start = np.random.default_rng(0), datetime.datetime(2026, 1, 1)
    stamps = (start + datetime.timedelta(seconds=30 * i) for i in range(size))
    hours = random.gamma(4, 0.05, size).round(decimals).tolist()
    rows = zip(stamps, random.choice(NAMES, size).tolist(), hours, strict=True)
    if separator is None:
        book = openpyxl.Workbook()  # unlike a write-only one, it states the size of the sheet, as spreadsheets do
        for each in [("start", "product", "hours"), *rows]:
            book.active.append(each)
        book.save(path)
        return
    with path.open("w", newline="") as stream:
        writer = csv.writer(stream, delimiter=separator)
        writer.writerow(["start", "product", "hours"])
        writer.writerows((stamp, name, str(time).replace(".", mark)) for stamp, name, time in rows)


def library(path, most):
    """Its rows, of which the last `most` are kept. The garbage collector would triple the time, and is paused."""
    gc.disable()
    if path.suffix == ".xlsx":
        with contextlib.closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
            collections.deque(book.active.iter_rows(values_only=True), most)
    else:
        with path.open(newline="", encoding="utf-8-sig") as stream:
            collections.deque(csv.reader(stream, delimiter=LOGS[path.name][0]), most)
    gc.enable()


def model_of(path):
    service = {"kind": "empirical", "samples": {"file": path, "column": "hours", "match": "product"}}
    queue = {"arrival_rate": 0.35, "service": service, "discipline": "exhaustive"}
    queue["switchover"] = {"kind": "deterministic", "value": 0.2}
    return cp.model_from_dict({"queue": [queue | {"name": name} for name in NAMES]})


def cpu_seconds(task, *arguments):
    start = time.process_time()
    task(*arguments)
    return time.process_time() - start


def in_turns(path, repeats):
    cp.load_example("bakery")  # the imports
    yield STARTED
    yield cpu_seconds(model_of, path), None  # for the memory, before the library has taken any
    for _ in range(repeats):
        theirs = cpu_seconds(library, path, None), cpu_seconds(library, path, 0)
        yield cpu_seconds(model_of, path), theirs


def reading(folder, names, size):
    header("Log", "MB", "Library, seconds", "Model, seconds", "Ratio", "Ratio to a bare pass", "Peak MB")
    for name in names:
        write_log(path := folder / name, size)
        first, *found = runs(in_turns, path, 2 if path.suffix == ".xlsx" else 7)
        figures = [(run.value[0], run.seconds, *(run.seconds / theirs for theirs in run.value)) for run in found]
        medians = (f"{statistics.median(column):.2f}" for column in zip(*figures, strict=True))
        row(f"`{name}`", f"{path.stat().st_size / 1e6:.0f}", *medians, f"{first.peak / 1e6:.0f}")


def use(folder, size):
    write_log(path := folder / "all-digits.csv", size)
    tasks = {
        "`to_dict`, as JSON": lambda model: json.dumps(model.to_dict()),
        "`analyze`, the table of means": lambda model: cp.analyze(model).summary(),
        "`analyze`, one 99% wait": lambda model: cp.analyze(model).waiting_time(0).icdf(0.99),
        "`simulate` to 1%": lambda model: cp.simulate(model, 0, precision=0.01).summary(),
    }
    header("Call", "Seconds")
    for label, task in tasks.items():
        task(cp.load_example("bakery"))  # the kernels
        row(label, f"{cpu_seconds(task, model_of(path)):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["csv", "xlsx", "use"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only == "use":
            use(Path(folder), arguments.rows)
        else:
            reading(Path(folder), [name for name in LOGS if name.endswith(arguments.only or "")], arguments.rows)


if __name__ == "__main__":
    main()
