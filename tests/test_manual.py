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
    assert cp.solve(cp.load_model(file), tol=1e-4).error.estimate <= 1e-4


def test_every_public_name_exists_and_is_in_the_manual():
    text = "".join((manual.ROOT / page).read_text("utf-8") for page in manual.PAGES)
    for package in (cp, cp.markov):
        for name in package.__all__:
            assert getattr(package, name) is not None
            assert re.search(rf"[`.]{name}\b", text), name
