"""The example models that come with the package."""

from pathlib import Path

from ctmc_polling.errors import ModelError
from ctmc_polling.model import checks
from ctmc_polling.model.files import load_model
from ctmc_polling.model.levy import LevyModel
from ctmc_polling.model.system import Model


def gallery() -> dict[str, Path]:
    """The files: inside the package when it is installed from a wheel, else in the source tree."""
    package = Path(__file__).parents[1]
    folder = package / "gallery" if (package / "gallery").is_dir() else package.parent / "data" / "gallery"
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def example_file(name: str) -> Path:
    files = gallery()
    if not isinstance(name, str) or checks.spelled(name, "-") not in files:
        raise ModelError(f"there is no example {checks.shown(name)}. {checks.suggestion(name, files)}")
    return files[checks.spelled(name, "-")]


def load_example(name: str) -> Model | LevyModel:
    """A model of the gallery, which `ctmc-polling example` lists."""
    return load_model(example_file(name))
