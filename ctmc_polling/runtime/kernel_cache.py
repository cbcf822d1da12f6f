"""numba's cache of machine code, made safe against upgrades, full disks and damaged files.

Machine code holds a kernel's callees and constants, but numba stamps it with the kernel's own file only.
Here the stamp also covers each module of the package that this file imports, directly or through others.
"""

import contextlib
import functools
import hashlib
import pickle
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from numba.core import caching, serialize

# Parsing the sources would take a tenth of a second at each start. The linter allows only absolute imports.
_IMPORT = re.compile(r"^ *(?:import ([\w.]+)|from ([\w.]+) import (\([^)]*\)|.*))", re.MULTILINE)


class KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        file = Path(function.__code__.co_filename)
        stamp = source_stamp(file, function.__module__)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(OSError):  # the next run compiles again
            super().save_overload(signature, compiled)


class _CheckedFiles(caching.IndexDataCacheFile):
    """An entry counts only if it has the right check sum, stamp and key.

    numba writes the index before the data and reuses the data files' names. So after a failed write, or a
    race between two processes, a sound index can point to the code of another release or signature.
    """

    def save(self, key: object, code: object) -> None:
        entry = serialize.dumps((key, code))
        super().save(key, (self._check_sum(entry), entry))

    def load(self, key: object) -> object:
        with contextlib.suppress(Exception):  # a damaged pickle can raise anything
            check_sum, entry = super().load(key)
            if check_sum == self._check_sum(entry):
                saved_key, code = pickle.loads(entry)
                return code if saved_key == key else None
        return None

    def _load_index(self) -> dict[object, str]:
        with contextlib.suppress(Exception):
            return {key: name for key, name in super()._load_index().items() if self._is_data_name(name)}
        return {}

    def _is_data_name(self, name: str) -> bool:
        return name == self._data_name(int(name.split(".")[-2]))

    def _check_sum(self, entry: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp + entry).digest()


@functools.cache
def source_stamp(file: Path, module: str) -> bytes:
    """A digest of the module in `file`, and of all that it imports from its own package."""
    package = module.partition(".")[0]
    root = file.parents[module.count(".") + (file.stem == "__init__")]
    sources = {file}
    unread = [file]
    while unread:
        found = _imported_files(unread.pop(), root, package) - sources
        sources |= found
        unread += found
    return hashlib.sha256(b"\0".join(map(_source, sorted(sources)))).digest()


@functools.cache
def _source(file: Path) -> bytes:
    return file.read_bytes()


@functools.cache
def _imported_files(file: Path, root: Path, package: str) -> frozenset[Path]:
    files: set[Path] = set()
    for whole, origin, names in _IMPORT.findall(_source(file).decode()):
        if (module := whole or origin).partition(".")[0] == package:
            files.update(_homes(root.joinpath(*module.split(".")), re.findall(r"(?:^|[(,])\s*(\w+)", names)))
    return frozenset(files)


def _homes(module: Path, names: list[str]) -> Iterator[Path]:
    """The files that give these names of a module. A package's name is a submodule, or comes from its `__init__`."""
    if not module.is_dir():
        yield module.with_suffix(".py")
        return
    for name in names or ["__init__"]:
        choices = module / f"{name}.py", module / name / "__init__.py"
        yield next(filter(Path.is_file, choices), module / "__init__.py")
