"""The code blocks of the README and the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
RUN = "python", "output"


def page_named(stem):
    return next(page for page in PAGES if Path(page).stem.lower() == stem)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


def examples(page, language="python"):
    return [code for written_in, code in blocks(page) if written_in == language]


def run(page, capsys):
    """Run a page's examples in one namespace. Each must print the output that follows it."""
    names, printed = {}, None
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
        elif language == "output":
            assert printed.split() == text.split()
