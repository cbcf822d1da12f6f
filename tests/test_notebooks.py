"""The notebooks run, and print what they are stored with."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support.manual import ROOT


def shown(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.text for output in outputs if output.get("name") == "stdout")
    return text.split(), sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda file: file.stem)
def test_notebook(file, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(file, as_version=4)
    stored = shown(notebook)
    assert all(stored)
    assert shown(NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()) == stored
