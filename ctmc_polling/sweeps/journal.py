"""A sweep's CSV file, which grows as points finish and from which a sweep goes on.

Each row ends in a check sum of its cells and of the whole sweep's description. So a row that was cut off,
was edited or is another sweep's never passes for a finished one.
"""

import csv
import hashlib
import io
import json
import math
import os
from collections.abc import Iterator, Mapping

from ctmc_polling.errors import ModelError
from ctmc_polling.results.status import Status
from ctmc_polling.runtime.files import (
    Cell,
    FilePath,
    csv_cell,
    csv_text,
    encoded,
    is_stream,
    writable_path,
    write_text,
    writing_to,
)
from ctmc_polling.sweeps.grids import ParameterGrid
from ctmc_polling.sweeps.points import Outcome, Row, SweepTask

CHECK_LENGTH = 12  # characters of a check sum
LATER_MEANS = "throughput", "mean_sojourn"  # which the files of earlier releases lack, like the quantiles of sojourns


class Journal:
    def __init__(self, path: FilePath, grid: ParameterGrid, question: SweepTask) -> None:
        self._file = writable_path(path)
        self._grid = grid
        self._figures = question.figures
        if self._file.suffix.lower() == ".json":
            raise ModelError(f"{self._file}: a sweep's output file is CSV. For JSON use to_json, or --json.")
        if is_stream(self._file):
            raise ModelError(f"{self._file}: a sweep's output is read back, so it must be an ordinary file.")
        means = tuple(name for name in question.means if name not in LATER_MEANS)
        self._earlier = question._replace(means=means, amounts=question.amounts[:1])
        asked = self._earlier._asdict() | {"truncation": question.truncation and vars(question.truncation)}
        del asked["names"], asked["amounts"]  # which follow from the grid
        del asked["max_time"]  # a rerun may give more of it to the points that are left
        self._digest = hashlib.sha256(json.dumps([grid.description(), asked], sort_keys=True, default=repr).encode())
        self._notes = ["method"] * question.names_method
        self._header = self._header_with([*self._figures, *self._notes])

    def finished(self) -> dict[int, Outcome]:
        """The points that the file holds whole."""
        with writing_to(self._file):
            text = self._file.read_bytes().decode("utf-8-sig", "replace") if self._file.is_file() else ""
        try:
            header, *rows = [row for row in csv.reader(io.StringIO(text, newline="")) if row] or [[]]
        except csv.Error:
            raise self._foreign("it is no CSV file") from None
        # Earlier releases wrote fewer columns.
        layouts = [*self._figures, *self._notes], self._figures, self._earlier.figures, self._earlier.printed
        columns = next((each for each in layouts if header == list(map(csv_cell, self._header_with(each)))), None)
        if header and columns is None:
            raise self._foreign("its columns differ from those that `output` writes")
        if rows and (len(rows[-1]) < len(header) or len(rows[-1][-1]) < CHECK_LENGTH):
            rows.pop()  # the run was killed while writing it
        found: dict[int, dict[str, Row[dict[str, float]]]] = {}
        for number, row in enumerate(rows, 2):
            if row[-1] != self._check(row[:-1]):
                raise self._foreign(f"row {number} is from another model, grid or setting, or was edited")
            name, *cells, status, point, _ = row[len(self._grid.labels) :]
            texts = dict(zip(columns or (), cells, strict=True))
            method = texts.pop("method", "")
            values = {key: float(cell) if cell else math.nan for key, cell in texts.items()}
            kind, _, reason = status.partition(": ")
            found.setdefault(int(point), {})[name] = Row(self._completed(values), Status(kind, reason), method)
        return {point: list(rows.values()) for point, rows in found.items() if len(rows) == len(self._grid.row_names)}

    def rewrite(self, outcomes: Mapping[int, Outcome]) -> None:
        rows = (row for point in sorted(outcomes) for row in self._rows(point, outcomes[point]))
        write_text(self._file, csv_text([self._header, *rows]))

    def add(self, point: int, outcome: Outcome) -> None:
        with writing_to(self._file), self._file.open("ab") as stream:
            stream.write(encoded(csv_text(self._rows(point, outcome))))
            stream.flush()
            os.fsync(stream.fileno())

    def _header_with(self, figures: list[str]) -> list[str]:
        return [*self._grid.labels, "queue", *figures, "status", "point", "check"]

    def _completed(self, values: dict[str, float]) -> dict[str, float]:
        """A file without a column for each mean's error has the point's, which is relative but for a loss."""
        error = values["error"]
        for name in self._earlier.means:
            scale = 1.0 if name == "loss_probability" else abs(values[name]) / (1 - error) if error < 1 else math.inf
            values.setdefault(f"{name}_error", error * scale)
        return dict.fromkeys(self._figures, math.nan) | values

    def _rows(self, point: int, outcome: Outcome) -> Iterator[list[Cell]]:
        labels = self._grid.labels_at(point).values()
        for name, queue in zip(self._grid.row_names, outcome, strict=True):
            figures = (float(queue.found[key]) for key in self._figures)
            row = [*labels, name, *figures, *[queue.method] * len(self._notes), str(queue.status), point]
            yield [*row, self._check(list(map(csv_cell, row)))]

    def _check(self, cells: list[str]) -> str:
        digest = self._digest.copy()
        digest.update(json.dumps(cells).encode())
        return "x" + digest.hexdigest()[: CHECK_LENGTH - 1]  # the letter keeps it from being read as a number

    def _foreign(self, why: str) -> ModelError:
        return ModelError(
            f"{self._file} does not belong to this sweep: {why}. Choose another file, or remove this one."
        )
