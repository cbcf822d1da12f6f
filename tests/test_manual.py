"""The manual's examples run, and print what it shows."""

import re

import pytest

import ctmc_polling as cp
from tests.support import manual


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in manual.PAGES if manual.examples(page)])
def test_python_examples_print_what_follows_them(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    manual.run(page, capsys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text", [t for page in manual.PAGES for t in manual.examples(page, "sh") if t.startswith("ctmc")]
)
def test_commands_run(text, tmp_path):
    manual.run_commands(text, tmp_path)


@pytest.mark.parametrize("page", manual.PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", (manual.ROOT / page).read_text("utf-8")):
        target = (manual.ROOT / page).parent / path if path else manual.ROOT / page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("text", [text for page in manual.PAGES for text in manual.examples(page, "toml")])
def test_model_files_solve(text, tmp_path):
    manual.solve_file(text, tmp_path)


def test_the_table_of_theorems_names_tests_and_functions_that_exist():
    page = (manual.ROOT / "docs/reference/theorems.md").read_text("utf-8")
    tests = "".join(file.read_text("utf-8") for file in (manual.ROOT / "tests").rglob("test_*.py"))
    assert not [name for name in re.findall(r"`(test_\w+)`", page) if f"def {name}(" not in tests]
    for module, name in re.findall(r"`([\w/]+)\.py: (\w+)`", page):
        source = (manual.ROOT / "ctmc_polling" / "transforms" / f"{module}.py").read_text("utf-8")
        assert re.search(rf"(def|class) {name}\b", source), name


def test_every_public_name_exists_and_is_in_the_manual():
    text = "".join((manual.ROOT / page).read_text("utf-8") for page in manual.PAGES if page != "docs/api.md")
    for package in (cp, cp.plot, cp.markov, cp.transforms):
        for name in package.__all__:
            assert getattr(package, name) is not None
            assert re.search(rf"[`.]{name}\b", text), name
