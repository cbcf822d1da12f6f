"""The papers' relations between transforms, for laws from any route, and numerical inversion."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctmc_polling.transforms.conservation import conservation_law
    from ctmc_polling.transforms.equations import kernel_residual, residing_residuals
    from ctmc_polling.transforms.given import invert_lst, invert_pgf
    from ctmc_polling.transforms.observed import VisitRelations, pgf_from_departures

_HOMES = {
    "VisitRelations": "observed",
    "pgf_from_departures": "observed",
    "conservation_law": "conservation",
    "residing_residuals": "equations",
    "kernel_residual": "equations",
    "invert_lst": "given",
    "invert_pgf": "given",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
