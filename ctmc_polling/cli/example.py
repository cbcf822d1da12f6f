"""List the example models, or print one."""

import argparse
import json
from pathlib import Path

import ctmc_polling as cp

NAME = "example"


def add_options(options: argparse.ArgumentParser) -> None:
    options.add_argument("name", nargs="?", metavar="NAME", help="the example to print")


def gallery() -> dict[str, Path]:
    """The example files: inside the package when it is installed from a wheel, else in the source tree."""
    package = Path(cp.__file__).parent
    folder = package / "gallery" if (package / "gallery").is_dir() else package.parent / "data" / "gallery"
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def run(arguments: argparse.Namespace) -> str:
    from ctmc_polling.model import checks
    from ctmc_polling.results.tables import aligned

    files = gallery()
    if arguments.name is None:
        titles = {name: file.read_text("utf-8").splitlines()[0].lstrip("# ") for name, file in files.items()}
        if arguments.json:
            return json.dumps(titles)
        return aligned(list(titles.items()), left=2)
    if arguments.name not in files:
        raise cp.ModelError(
            f"there is no example {checks.shown(arguments.name)}. {checks.suggestion(arguments.name, files)}"
        )
    file = files[arguments.name]
    return json.dumps(cp.load_model(file).to_dict()) if arguments.json else file.read_text("utf-8").rstrip()
