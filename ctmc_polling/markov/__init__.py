"""Numerics for any finite continuous-time Markov chain, dense or sparse."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctmc_polling.markov.deviation import deviation_matrix, deviation_operator
    from ctmc_polling.markov.equilibrium import stationary
    from ctmc_polling.markov.evolution import transient
    from ctmc_polling.markov.expansion import singular_perturbation

__all__ = ["deviation_matrix", "deviation_operator", "singular_perturbation", "stationary", "transient"]

# Loaded on first use, because numba and SciPy take long to import.
_HOMES = {
    "stationary": "equilibrium",
    "transient": "evolution",
    "deviation_matrix": "deviation",
    "deviation_operator": "deviation",
    "singular_perturbation": "expansion",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
