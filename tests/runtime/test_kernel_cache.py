"""Cached machine code is reused while it is right, and never otherwise."""

import ast
import errno
import importlib
import os
import sys
from pathlib import Path

import pytest
from numba.core import caching

import ctmc_polling
from ctmc_polling.runtime import kernel_cache

SOURCES = {
    "__init__": "",
    "base": "BASE = 1\n",
    "constants": "from tiny.base import (\n    BASE,\n)\n\nSTEP = 10 * BASE\n",
    "callee": "from ctmc_polling.runtime import kernel\n\n@kernel(inner=True)\ndef twice(x):\n    return 2 * x\n",
    "caller": "from ctmc_polling.runtime import kernel\nfrom tiny import callee, constants\n\n"
    "@kernel\ndef value(x):\n    return callee.twice(x) + constants.STEP\n",
    "unrelated": "OTHER = 1\n",
}


class Package:
    """A tiny package. Each `run` imports it anew, as another process would."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        (self.folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))

    def run(self, x=3):
        """The kernel's value, and whether it was compiled."""
        for remembered in (kernel_cache.source_stamp, kernel_cache._source, kernel_cache._imported_files):
            remembered.cache_clear()
        try:
            self.kernel = importlib.import_module("tiny.caller").value
            return self.kernel(x), not self.kernel.stats.cache_hits
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
                del sys.modules[name]

    def files(self, suffix):
        return sorted(Path(self.kernel.stats.cache_path).glob(f"*.{suffix}"))


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache misses an edit within one second
    tiny = Package(tmp_path / "tiny")
    monkeypatch.syspath_prepend(tmp_path)
    assert tiny.run() == (16, True)
    return tiny


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (("base", "1", "2"), (26, True)),
        (("constants", "10", "30"), (36, True)),
        (("callee", "2 *", "5 *"), (25, True)),
        (("unrelated", "1", "2"), (16, False)),
    ],
)
def test_a_kernel_is_compiled_again_when_a_source_of_it_changes(package, edit, expected):
    package.edit(*edit)
    assert package.run() == expected
    assert package.run() == (expected[0], False)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[: len(content) // 4] + bytes(64) + content[len(content) // 4 + 64 :],
    ],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_file_is_replaced(package, suffix, damage):
    (file,) = package.files(suffix)
    file.write_bytes(damage(file.read_bytes()))
    assert package.run() == (16, True)
    assert package.run() == (16, False)


def test_the_code_of_another_signature_is_not_taken(package):
    assert package.run(0.25) == (10.5, True)
    for_integers, for_floats = package.files("nbc")
    for_floats.write_bytes(for_integers.read_bytes())
    assert package.run(0.25) == (10.5, True)


@pytest.mark.slow
@pytest.mark.parametrize("failing", ["_save_index", "_save_data"])
def test_a_full_disk_during_an_upgrade_leaves_no_stale_code(package, failing, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    package.edit("base", "1", "2")
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, failing, fail)
        assert package.run() == (26, True)
    assert package.run() == (26, True)


def test_without_a_writable_folder_every_run_compiles(package, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(caching.tempfile, "TemporaryFile", fail)
    assert package.run() == (16, True)


@pytest.mark.slow
def test_the_stamp_finds_the_sources_that_python_imports():
    root = Path(ctmc_polling.__file__).parent
    for file in root.rglob("*.py"):
        statements = [node for node in ast.walk(ast.parse(file.read_bytes())) if isinstance(node, ast.ImportFrom)]
        found = kernel_cache._imported_files(file, root.parent, root.name)
        for node in statements:
            if node.module.partition(".")[0] == root.name:
                module = root.parent.joinpath(*node.module.split("."))
                for name in node.names:
                    homes = {module.with_suffix(".py"), module / f"{name.name}.py", module / "__init__.py"}
                    assert found & (homes | {module / name.name / "__init__.py"}), (file, name.name)
