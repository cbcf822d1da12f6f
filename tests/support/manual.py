"""The code blocks of the README and the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

import ctmc_polling as cp

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").rglob("*.md"))]
RUN = "python", "output"


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


def examples(page, language="python"):
    return [code for written_in, code in blocks(page) if written_in == language]


def run(page, capsys, reworded=None):
    """Run a page's examples in one namespace. Each must print the output that follows it, or its new wording."""
    names, printed = {}, None
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
        elif language == "output":
            assert printed.split() == (reworded or {}).get(text.strip(), text).split()


def run_commands(text, folder):
    script = text.replace("ctmc-polling ", '"$0" -m ctmc_polling ')
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run(["sh", "-ec", script, sys.executable], cwd=folder, env=variables, check=True)
    assert all((folder / name).stat().st_size for name in re.findall(r"--(?:plot|output|csv|latex) (\S+)", text))


def solve_file(text, folder):
    (file := folder / "model.toml").write_text(text)
    model = cp.load_model(file)
    assert (cp.analyze if isinstance(model, cp.LevyModel) else cp.solve)(model, tol=1e-4).error.estimate <= 1e-4
