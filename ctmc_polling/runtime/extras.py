"""Optional packages, imported when first needed."""

import importlib
from types import ModuleType

from ctmc_polling.errors import UnsupportedError

_EXTRAS = {"pandas": "pandas", "matplotlib": "plot", "distributed": "dask", "openpyxl": "xlsx"}


def extra(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        command = f'pip install {package} (or, in a clone: pip install ".[{_EXTRAS[package]}]")'
        raise UnsupportedError(f"this needs {package}. Install it with: {command}") from None
