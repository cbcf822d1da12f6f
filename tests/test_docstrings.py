"""Every public name has a docstring in the NumPy style, and its example runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.results import laws, tables

PUBLIC = {
    f"{package.__name__}.{name}": thing
    for package in (cp, cp.plot, cp.markov, cp.transforms)
    for name in package.__all__
    if not inspect.ismodule(thing := getattr(package, name))
}


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(\n\n|\Z)", text, re.DOTALL | re.MULTILINE)
    return [line for line in found[1].splitlines() if not line.startswith(" ")] if found else []


@pytest.mark.parametrize("name", PUBLIC)
def test_sections(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    assert section(text, "Examples")
    if inspect.isclass(thing) and issubclass(thing, Exception | cp.Result | cp.Estimate):
        return  # users do not make these
    listed = [word.lstrip("*") for line in section(text, "Parameters") for word in line.split(" : ")[0].split(", ")]
    assert listed == list(inspect.signature(thing).parameters)
    assert section(text, "Raises") or not listed
    assert section(text, "Returns") or inspect.isclass(thing)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PUBLIC, "laws", "tables"])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find((PUBLIC | {"laws": laws, "tables": tables})[name], name, globs={}):
        test.globs |= {"cp": cp, "np": np}
        runner.run(test)
    plt.close("all")
    assert runner.tries > 0 == runner.failures
