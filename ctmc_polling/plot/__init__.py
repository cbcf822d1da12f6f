"""Plots, as `cp.plot`. Each draws on `ax`, or on a new figure, and returns the Axes."""

from ctmc_polling.plot.courses import transient
from ctmc_polling.plot.lengths import joint, marginals
from ctmc_polling.plot.series import series_error
from ctmc_polling.plot.sweeps import sweep
from ctmc_polling.plot.tails import sojourn_tails, waiting_tails, work_tails

__all__ = ["joint", "marginals", "series_error", "sojourn_tails", "sweep", "transient", "waiting_tails", "work_tails"]
