"""How much memory the machine, the process's control groups and its own limits leave it."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class _Controller(NamedTuple):
    """The files of the memory controller in one version of control groups."""

    mount: str
    limits: tuple[str, ...]
    usage: str
    page_cache: tuple[str, ...]  # keys of memory.stat. These pages count as used, but are given up on demand.


_VERSION_1 = _Controller(
    "sys/fs/cgroup/memory",
    ("memory.limit_in_bytes",),
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
# Above memory.high a group is not killed, but throttled until it all but stops.
_VERSION_2 = _Controller(
    "sys/fs/cgroup",
    ("memory.max", "memory.high"),
    "memory.current",
    ("active_file", "inactive_file"),
)
_NO_LIMIT = 2**62  # version 1 has no word for it, and gives nearly 2**63


def free_memory() -> int:
    """The bytes that this process can still take."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *container_room(Path("/"), used.rss)]
    if psutil.LINUX or psutil.FREEBSD:
        limits = (process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data)
        room += [limit - taken for limit, taken in limits if limit > 0]
    return max(min(room), 0)


def container_room(root: Path, resident: int) -> Iterator[int]:
    """What is left under each limit of this process's control group, and of the groups above it.

    A group that does not tell its usage is taken to hold this process alone, with `resident` bytes.
    """
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, names, path = line.split(":", 2)
        if names and "memory" not in names.split(","):
            continue
        controller = _VERSION_1 if names else _VERSION_2
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / controller.mount / level
            for name in controller.limits:
                # A group may be missing here, or say "max".
                if (limit := _text(folder / name)).isdigit() and int(limit) < _NO_LIMIT:
                    yield int(limit) - _usage(folder, controller, resident)


def _usage(folder: Path, controller: _Controller, resident: int) -> int:
    if not (usage := _text(folder / controller.usage)).isdigit():
        return resident
    statistics = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
    return int(usage) - sum(int(statistics.get(key, 0)) for key in controller.page_cache)


def _text(file: Path) -> str:
    try:
        return file.read_text("utf-8", "surrogateescape").strip()
    except OSError:
        return ""
