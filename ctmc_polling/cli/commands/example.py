"""List the example models, or print or copy one."""

import argparse
import json
from pathlib import Path

import ctmc_polling as cp


def add_options(options: argparse.ArgumentParser) -> None:
    options.add_argument("name", nargs="?", metavar="NAME", help="the example to print (default: list them all)")
    options.add_argument("--folder", help="copy the example into this folder instead, with any tables that it reads")


def run(arguments: argparse.Namespace) -> str:
    from ctmc_polling.model.io.gallery import example_files, examples
    from ctmc_polling.results.tables import aligned

    if arguments.name is None:
        if arguments.folder is not None:
            raise cp.ModelError("--folder needs the name of an example. `ctmc-polling example` lists them.")
        titles = {name: file.read_text("utf-8").splitlines()[0].lstrip("# ") for name, file in examples().items()}
        if arguments.json:
            return json.dumps(titles)
        return aligned(list(titles.items()), left=2)
    file, *tables = files = example_files(arguments.name)
    if arguments.folder is not None:
        copies = _copied(files, arguments.folder)
        return json.dumps(copies) if arguments.json else "\n".join(copies)
    if arguments.json:
        return json.dumps(cp.load_model(file).to_dict())
    hint = f"\n\n# This copies its tables too: ctmc-polling example {file.parent.name} --folder ." * bool(tables)
    return file.read_text("utf-8").rstrip() + hint


def _copied(files: list[Path], given: str) -> list[str]:
    """A user's own files may well have the same names, so none is replaced."""
    from ctmc_polling.runtime.files import checked_path, replacing, writing_to

    folder = checked_path(given)
    copies = {folder / file.name: file.read_bytes() for file in files}
    with writing_to(folder):
        for copy, content in copies.items():
            if copy.exists() and not (copy.is_file() and copy.read_bytes() == content):
                raise cp.ModelError(f"{copy} is there already, with other content. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    for copy, content in copies.items():
        if not copy.exists():
            with replacing(copy) as stream:
                stream.write(content)
    return list(map(str, copies))
