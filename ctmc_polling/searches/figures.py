"""The names of figures in a cost or a limit, such as "data.mean_wait", "*.wait_p99" and "all.throughput"."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from ctmc_polling.errors import ModelError
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.changes import queue_prefix
from ctmc_polling.results.tabulating.totals import WHOLE
from ctmc_polling.runtime import validation

COLUMNS = "mean_length", "mean_wait", "mean_sojourn", "throughput", "loss_probability", "abandon_probability"
_ANY_COLUMN = r"mean_\w+|\w+_probability|throughput|wait_p.*|sojourn_p.*"


class Column(NamedTuple):
    """A figure of the queue or the class with this name, or of the whole system. `level` is that of a quantile."""

    queue: str | None
    name: str
    level: float | None = None
    weight: float = 0.0  # in the cost
    limit: float | None = None
    is_member: bool = False  # it was named only through its group, so it counts as 0 if nobody comes


def columns_of(model: Model | LevyModel) -> tuple[str, ...]:
    """Those that a message suggests."""
    return ("mean_work",) if isinstance(model, LevyModel) else (*COLUMNS, "wait_p99", "sojourn_p99")


def members_of(model: Model | LevyModel, name: str) -> list[str]:
    """The figure of each queue that a group's figure stands for. Any other name stands for itself."""
    group = queue_prefix(list(model.members), name)
    column = name[len(group) + 1 :]
    return (
        [f"{row}.{column}" for row in model.members[group]] if group and re.fullmatch(_ANY_COLUMN, column) else [name]
    )


def column_of(model: Model | LevyModel, name: str) -> Column | None:
    """None if the name is not that of a column."""
    queue = queue_prefix(model.row_names, name) or name.partition(".")[0]
    column = name[len(queue) + 1 :]
    if re.fullmatch(rf"[^.]+\.({_ANY_COLUMN})", column):  # of a class that there is not
        rank, _, column = column.partition(".")
        queue = f"{queue}.{rank}"
    quantile = isinstance(model, Model) and re.fullmatch(r"(?:wait|sojourn)_p([0-9]+\.?[0-9]*)", column)
    if not quantile and column not in columns_of(model):
        return None
    with validation.within(name):
        if quantile and not 0 < float(quantile[1]) < 100:
            raise ModelError("a percentile lies between 0 and 100, as in wait_p99.9.")
        level = float(f"{quantile[1]}e-2") if quantile else None
        if queue == WHOLE and queue not in model.row_names:
            return Column(None if len(model.queues) > 1 else model.names[0], column, level)
        return Column(model.row_names[model.row(queue)], column, level)


def numbers_of(field: str, table: Mapping[str, object]) -> dict[str, float]:
    for name in table:
        if not isinstance(name, str):
            raise ModelError(
                f"{field}: a figure is named by text such as 'Q1.mean_wait', not {validation.shown(name)}."
            )
    return {name: validation.real(f"{field}[{validation.shown(name)}]", value) for name, value in table.items()}
