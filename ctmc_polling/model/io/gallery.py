"""The example models that come with the package."""

import importlib.resources
from pathlib import Path

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.schema import load_model
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import validation


def gallery() -> dict[str, Path]:
    files = Path(str(importlib.resources.files("ctmc_polling") / "gallery")).glob("*.toml")
    return {file.stem: file for file in sorted(files)}


def example_file(name: str) -> Path:
    files = gallery()
    if not isinstance(name, str) or validation.spelled(name, "-") not in files:
        raise ModelError(f"there is no example {validation.shown(name)}. {validation.suggestion(name, files)}")
    return files[validation.spelled(name, "-")]


def load_example(name: str) -> Model | LevyModel:
    """A model of the gallery, which `ctmc-polling example` lists.

    Parameters
    ----------
    name : str
        Such as "voice-and-data".

    Returns
    -------
    Model or LevyModel
        That model.

    Raises
    ------
    ModelError
        If the gallery has no such name.

    Examples
    --------
    >>> cp.load_example("voice-and-data").names
    ('voice', 'data')
    """
    return load_model(example_file(name))
