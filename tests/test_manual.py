"""The manual's examples run, and print what it shows."""

import re

import pytest

import ctmc_polling as cp
from tests import manual


@pytest.mark.parametrize("page", [page for page in manual.PAGES if manual.examples(page)])
def test_python_examples_print_what_follows_them(page, capsys, monkeypatch):
    monkeypatch.chdir(manual.ROOT)
    names, printed = {}, None
    for language, text in manual.blocks(page):
        if language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
        elif language == "output":
            assert printed.split() == text.split()


@pytest.mark.parametrize("text", [text for page in manual.PAGES for text in manual.examples(page, "toml")])
def test_model_files_solve(text, tmp_path):
    (file := tmp_path / "model.toml").write_text(text)
    model = cp.load_model(file)
    assert (cp.analyze if isinstance(model, cp.LevyModel) else cp.solve)(model, tol=1e-4).error.estimate <= 1e-4


def test_the_table_of_theorems_names_tests_and_functions_that_exist():
    page = (manual.ROOT / "docs" / "theorems.md").read_text("utf-8")
    tests = "".join(file.read_text("utf-8") for file in (manual.ROOT / "tests").glob("test_*.py"))
    assert not [name for name in re.findall(r"`(test_\w+)`", page) if f"def {name}(" not in tests]
    for module, name in re.findall(r"`(\w+)\.py: (\w+)`", page):
        source = (manual.ROOT / "ctmc_polling" / "transforms" / f"{module}.py").read_text("utf-8")
        assert re.search(rf"(def|class) {name}\b", source), name


def test_every_public_name_exists_and_is_in_the_manual():
    text = "".join((manual.ROOT / page).read_text("utf-8") for page in manual.PAGES)
    for package in (cp, cp.markov, cp.transforms):
        for name in package.__all__:
            assert getattr(package, name) is not None
            assert re.search(rf"[`.]{name}\b", text), name
