"""The reference figures in data/."""

import json
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "data" / "reference"
CASES = {case["id"]: case for case in json.loads((FOLDER / "cases.json").read_text())["cases"]}
PUBLISHED = json.loads((FOLDER / "published.json").read_text())
SERVICE = json.loads((FOLDER / "service.json").read_text())["cases"]


def asked(result, value):
    """A route's answer to the question in one entry of a case."""
    law = getattr(result, value["of"])(**value.get("with", {}))
    if "marginal" in value:
        law = law.marginal(value["marginal"])
    found = getattr(law, value["get"])(*([value["arg"]] if "arg" in value else []))
    return found[tuple(value["index"])] if "index" in value else found
