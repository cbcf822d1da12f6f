"""Polling systems: one server that visits several queues. Every public name is listed here."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctmc_polling import markov, transforms
    from ctmc_polling.chain.saving import load_solution
    from ctmc_polling.chain.solving import solve
    from ctmc_polling.chain.space import build_chain
    from ctmc_polling.chain.time_course import transient
    from ctmc_polling.chain.truncation import Truncation
    from ctmc_polling.errors import (
        ConvergenceError,
        ModelError,
        PollingError,
        TooLargeError,
        UnstableError,
        UnsupportedError,
    )
    from ctmc_polling.model.arrivals import ByPosition, Map
    from ctmc_polling.model.automaton import Automaton
    from ctmc_polling.model.disciplines import (
        Bernoulli,
        BernoulliType,
        BinomialExhaustive,
        BinomialGated,
        Decrementing,
        Exhaustive,
        Gated,
        GloballyGated,
        KLimited,
        Residing,
        TimeLimited,
    )
    from ctmc_polling.model.files import load_model, model_from_dict
    from ctmc_polling.model.gallery import load_example
    from ctmc_polling.model.laws import (
        Deterministic,
        Erlang,
        Exponential,
        Gamma,
        Hyperexponential,
        Lomax,
        PhaseType,
        TwoMoment,
        Uniform,
    )
    from ctmc_polling.model.levy import Composition, Input, LevyModel, LevyQueue, Mixture, PExhaustive
    from ctmc_polling.model.modes import Decide, Move, Serve, Wait
    from ctmc_polling.model.processes import CompoundPoisson, Drift, GammaProcess, LaplaceExponent
    from ctmc_polling.model.routes import Cyclic, Random, Table
    from ctmc_polling.model.system import Model, Queue
    from ctmc_polling.perturbation.entry import perturb
    from ctmc_polling.results import plots as plot
    from ctmc_polling.simulation.running import simulate
    from ctmc_polling.studies.formulas import check_lst, check_pgf
    from ctmc_polling.studies.sweeping import sweep
    from ctmc_polling.studies.verification import verify
    from ctmc_polling.transforms.analysis import analyze

__version__ = "0.1.0"

# Names load on first use, so that the command line starts, and refuses bad input, without numba.
_PUBLIC = {
    "errors": "PollingError ModelError UnstableError UnsupportedError TooLargeError ConvergenceError",
    "model.system": "Model Queue",
    "model.files": "load_model model_from_dict",
    "model.gallery": "load_example",
    "model.laws": "Exponential Erlang Hyperexponential PhaseType TwoMoment Deterministic Gamma Uniform Lomax",
    "model.disciplines": "Exhaustive Gated GloballyGated BinomialGated BinomialExhaustive BernoulliType "
    "KLimited Bernoulli Decrementing TimeLimited Residing",
    "model.automaton": "Automaton",
    "model.modes": "Decide Move Serve Wait",
    "model.routes": "Cyclic Table Random",
    "model.arrivals": "ByPosition Map",
    "model.levy": "LevyModel LevyQueue Input PExhaustive Mixture Composition",
    "model.processes": "Drift CompoundPoisson GammaProcess LaplaceExponent",
    "chain.truncation": "Truncation",
    "chain.space": "build_chain",
    "chain.solving": "solve",
    "chain.saving": "load_solution",
    "chain.time_course": "transient",
    "perturbation.entry": "perturb",
    "transforms.analysis": "analyze",
    "simulation.running": "simulate",
    "studies.formulas": "check_pgf check_lst",
    "studies.verification": "verify",
    "studies.sweeping": "sweep",
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names.split()}

_MODULES = {"markov": "markov", "transforms": "transforms", "plot": "results.plots"}

__all__ = [*_MODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
