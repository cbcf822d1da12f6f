"""List the example models, or print one."""

import argparse
import json

import ctmc_polling as cp


def add_options(options: argparse.ArgumentParser) -> None:
    options.add_argument("name", nargs="?", metavar="NAME", help="the example to print (default: list them all)")


def run(arguments: argparse.Namespace) -> str:
    from ctmc_polling.model.io.gallery import example_file, gallery
    from ctmc_polling.results.tables import aligned

    files = gallery()
    if arguments.name is None:
        titles = {name: file.read_text("utf-8").splitlines()[0].lstrip("# ") for name, file in files.items()}
        if arguments.json:
            return json.dumps(titles)
        return aligned(list(titles.items()), left=2)
    file = example_file(arguments.name)
    return json.dumps(cp.load_model(file).to_dict()) if arguments.json else file.read_text("utf-8").rstrip()
