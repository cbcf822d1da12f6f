"""The interval of a total. Its queues rise and fall together, so it comes from their sums in each replication."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.results.tabulating.totals import added
from ctmc_polling.simulation.estimates.intervals import Spread, Sums


class Quotient(NamedTuple):
    """A figure of each row, and the sums that it is the ratio of."""

    spread: Spread
    sums: Sums
    counts: Sums
    is_additive: bool  # as a figure per unit of time is. Any other is averaged over the customers.

    def of_totals(self, members: np.ndarray) -> Spread:
        """`members` is by [row, total]. Each row enters as its own figure has it, with or without the controls."""
        rows, size = self.spread, len(members)
        is_reduced = np.broadcast_to(np.greater(rows.removed, 0), size)

        def gathered(sums: Sums, weights: np.ndarray) -> Sums:
            unproven = None if sums.unproven is None else (members * sums.unproven[:, None]).max(axis=0)
            return Sums(sums.plain @ weights, np.where(is_reduced, sums.fitted, sums.plain) @ weights, unproven)

        def over_rows(values: np.ndarray | float, weights: np.ndarray) -> np.ndarray:
            return added(np.broadcast_to(values, size), weights)

        of_counts = members / members.sum(axis=0).clip(min=1) if self.is_additive else 1.0 * members
        plain, reduced = gathered(self.sums, 1.0 * members).both_ratios(gathered(self.counts, of_counts))
        found = plain.but_where(is_reduced @ members, reduced)
        seen = members * self.counts.plain.sum(axis=0).clip(min=1)[:, None]
        shares = members if self.is_additive else seen / seen.sum(axis=0).clip(min=1)
        # What is infinite or unknown for one queue is so for the total.
        values, errors = over_rows(rows.value, members), over_rows(rows.error, members)
        is_finite = np.isfinite(values)
        return found.but(
            value=np.where(is_finite, np.clip(found.value, rows.least, rows.most), values),
            error=np.where(is_finite, np.where(np.isfinite(errors), found.error, math.nan), 0.0),
            least=rows.least,
            most=rows.most,
            unseen=over_rows(rows.unseen, shares),
            index=np.where(members, np.reshape(rows.index, (-1, 1)), math.inf).min(axis=0),
            missed_below=np.where(is_finite, over_rows(rows.missed_below, shares), 0.0),
            missed_above=over_rows(rows.missed_above, shares),
        )
