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


def examples() -> dict[str, Path]:
    """The gallery, and the models that lie in a folder with their tables."""
    files = Path(str(importlib.resources.files("ctmc_polling") / "examples")).glob("*/model.toml")
    return gallery() | {file.parent.name: file for file in sorted(files)}


def example_files(name: str) -> list[Path]:
    """The model file first, and then any tables."""
    file = example_file(name)
    return [file] if file in gallery().values() else [file, *sorted(file.parent.glob("*.csv"))]


def example_file(name: str) -> Path:
    files = examples()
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
