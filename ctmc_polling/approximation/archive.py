"""Solutions in .npz files, without pickle. docs/reference/files.md gives the format."""

import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.npyio import NpzFile

from ctmc_polling.errors import ModelError, PollingError
from ctmc_polling.model.io.decoding import LARGEST_FILE
from ctmc_polling.model.io.schema import model_from_dict
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import current_budget, require_memory, validation
from ctmc_polling.runtime.files import FilePath, checked_path, replacing

FORMAT = "ctmc_polling solution"
LATEST_VERSION = 3
PIECE_BYTES = 2**24  # what NumPy writes at a time
COPIES_OF_A_PIECE = 5  # from a measurement: the piece, its bytes, and the growing buffers of zlib

Header = dict[str, Any]  # as JSON gives it; whatever is amiss in it counts as damage


class Packed(NamedTuple):
    """What a solver saves. `version` is the first version of the format that can hold it."""

    version: int
    header: Header
    arrays: dict[str, np.ndarray]
    is_compressible: bool


def write(path: FilePath, model: Model, packed: Packed) -> None:
    header = {"format": FORMAT, "version": packed.version, "model": model.to_dict(), **packed.header}
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    largest = max(array.nbytes for array in packed.arrays.values())
    require_memory(COPIES_OF_A_PIECE * min(largest, PIECE_BYTES), "saving")
    with replacing(path) as stream:
        save: Callable[..., None] = np.savez_compressed if packed.is_compressible else np.savez
        save(stream, header=text, **packed.arrays)


@contextlib.contextmanager
def opened(path: FilePath) -> Iterator[tuple[NpzFile, Header, Model]]:
    """The archive, its header and its model. Whatever fails in the block is taken for damage."""
    file = checked_path(path)
    with validation.within(str(file)):
        try:
            stream = file.open("rb")
        except OSError as error:
            raise ModelError(f"cannot read the file: {error.strerror}.") from None
        try:
            with stream, current_budget().in_force(), NpzFile(stream, allow_pickle=False) as archive:
                yield archive, *_header(archive)
        except PollingError:
            raise
        except Exception as error:  # zipfile, zlib, numpy and json each have their own
            raise ModelError("this is not a saved solution, or it is cut short or damaged.") from error


def member(archive: NpzFile, name: str, most_bytes: int) -> np.ndarray:
    assert archive.zip is not None
    if archive.zip.getinfo(f"{name}.npy").file_size > most_bytes + 4096:
        raise ModelError(f"its {name} is larger than it can be, so the file is damaged.")
    return archive[name]


def _header(archive: NpzFile) -> tuple[Header, Model]:
    header = json.loads(member(archive, "header", 4 * LARGEST_FILE).tobytes())
    if header["format"] != FORMAT:
        raise ValueError(header["format"])
    if (version := validation.whole("version", header["version"], 1)) > LATEST_VERSION:
        raise ModelError(
            f"the solution has format version {version}, but this release reads up to {LATEST_VERSION}. "
            "Upgrade ctmc_polling."
        )
    model = model_from_dict(header["model"])
    require_customers(model)
    assert isinstance(model, Model)
    return header, model
