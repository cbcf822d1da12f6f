"""Checks on the shape of the source, beside those of ruff and import-linter."""

import ast
import collections
import subprocess
import sys

from tests.support.manual import ROOT

FILES = [file for file in (ROOT / "ctmc_polling").rglob("*.py")]
NODES = [(file, node) for file in FILES for node in ast.walk(ast.parse(file.read_text("utf-8")))]


def test_no_function_is_above_120_lines():
    functions = [(file.name, node) for file, node in NODES if isinstance(node, ast.FunctionDef)]
    assert [(name, node.name) for name, node in functions if node.end_lineno - node.lineno >= 120] == []


def test_no_folder_is_above_15_modules():
    assert [folder for folder, count in collections.Counter(file.parent for file in FILES).items() if count > 15] == []


def test_objects_are_asked_and_not_probed():
    assert len([file for file, node in NODES if isinstance(node, ast.Name) and node.id == "hasattr"]) <= 4


def test_raw_addresses_stay_in_the_smoother():
    users = {file.parent.name for file, node in NODES if isinstance(node, ast.Attribute) and node.attr == "ctypes"}
    assert users == {"smoother"}


def test_help_imports_no_numba():
    program = "import sys; sys.modules['numba'] = None; from ctmc_polling.cli import main; main(['--help'])"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, cwd=ROOT).returncode == 0


def test_a_class_name_has_one_meaning():
    names = collections.Counter(node.name.lstrip("_") for _, node in NODES if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
