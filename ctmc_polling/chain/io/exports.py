"""A chain in the files of Storm, PRISM and Matrix Market, written a thousand states at a time."""

import contextlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.build.generator import first_law, generator_of
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.peaks import require_export
from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import progress, validation
from ctmc_polling.runtime.arrays import in_chunks
from ctmc_polling.runtime.files import FilePath, checked_path, is_stream, replacing, writing_to

STATES_AT_ONCE = 1024  # enough to hide NumPy's overhead, while their text takes about a megabyte

Files = dict[Path, Iterable[str]]


class _ExportedChain:
    """What the formats read of a chain. Queue i is called n<i>, since a name may hold any character."""

    def __init__(self, chain: StateSpace) -> None:
        self.chain = chain
        self.generator = generator_of(chain)
        self.variables = [f"n{queue}" for queue in range(chain.composition.size)]
        self.labels = ["init", "deadlock", "empty", *(f"serving{queue}" for queue in range(len(self.variables)))]
        if chain.tables.doing("setup").any():
            self.labels += [f"setup{queue}" for queue in range(len(self.variables))]
        empty = StateSpace(chain.tables, Region.box(0 * chain.region.caps))
        likeliest = [first_law(empty, empty.region.caps).argmax()]
        self.start = int(chain.number(empty.modes[likeliest], empty.registers[likeliest])[0])

    def comments(self, mark: str) -> Iterator[str]:
        yield f"{mark} A polling chain with {self.chain.region}\n"
        for variable, name in zip(self.variables, self.chain.model.names, strict=True):
            yield f"{mark} {variable} is the length of {json.dumps(name)}\n"

    def entries(self, rows: slice, diagonal: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sources, targets and rates. Without the diagonal, a state that is never left gets a loop."""
        progress.info("writing state %s of %s", f"{rows.start:,}", f"{self.chain.states:,}")
        part = self.generator[rows].tocoo()
        sources = part.row + rows.start
        rates = part.data
        if not diagonal:
            rates = np.where(sources == part.col, 1.0 * (rates == 0), rates)
        return sources[rates != 0], part.col[rates != 0], rates[rates != 0]

    def count(self, diagonal: bool = False) -> int:
        return sum(len(self.entries(rows, diagonal)[0]) for rows in self.chunks())

    def chunks(self) -> list[slice]:
        states = self.chain.states
        return [slice(rows.start, min(rows.stop, states)) for rows in in_chunks(states, STATES_AT_ONCE)]

    def labelled(self, rows: slice) -> Iterator[tuple[int, list[int]]]:
        """Each state, with the numbers of its labels."""
        doing = np.hstack([self.chain.tables.doing(step) for step in ("serve", "setup")])
        served = [(3 + np.flatnonzero(mode)).tolist() for mode in doing]
        kinds = self.chain.modes[rows].tolist()
        busy = self.chain.lengths[rows].max(axis=1).tolist()
        for state, (kind, is_busy) in enumerate(zip(kinds, busy, strict=True), rows.start):
            yield state, [0] * (state == self.start) + [2] * (not is_busy) + served[kind]


def _lines(form: str, *columns: np.ndarray) -> list[str]:
    """A number's `repr` reads back as the same number."""
    return list(map(form.format, *(column.tolist() for column in columns)))


def _drn(source: _ExportedChain, file: Path) -> Files:
    def text() -> Iterator[str]:
        states = source.chain.states
        no_rewards = ", ".join("0" for _ in source.variables)
        yield from source.comments("//")
        yield f"@type: CTMC\n@value_type: double\n@parameters\n\n@reward_models\n{' '.join(source.variables)}\n"
        yield f"@nr_states\n{states}\n@nr_choices\n{states}\n@model\n"
        for rows in source.chunks():
            sources, targets, rates = source.entries(rows)
            jumps = _lines("\t\t{} : {!r}\n", targets, rates)
            ends = np.searchsorted(sources, range(rows.start, rows.stop + 1))
            leaving = np.add.reduceat(rates, ends[:-1]).tolist()
            lengths = source.chain.lengths[rows].tolist()
            yield "".join(
                f"state {state} !{leaving[k]!r} {lengths[k]}{''.join(f' {source.labels[label]}' for label in labels)}\n"
                f"\taction 0 [{no_rewards}]\n{''.join(jumps[ends[k] : ends[k + 1]])}"
                for k, (state, labels) in enumerate(source.labelled(rows))
            )

    return {file: text()}


def _prism_stem(file: Path) -> Path:
    return file.with_suffix("") if file.suffix.lower() == ".tra" else file


def _numbered_rewards(stem: Path, queue: int) -> Path:
    """`prism -importmodel STEM.all` reads STEM.srew, or if there is none STEM1.srew, STEM2.srew and so on."""
    return Path(f"{stem}{queue + 1}.srew")


def _reward_title(queue: int) -> str:
    return f'# Reward structure "n{queue}"\n'


def _prism(source: _ExportedChain, file: Path) -> Files:
    chain = source.chain
    stem = _prism_stem(file)

    def transitions() -> Iterator[str]:
        yield f"{chain.states} {source.count()}\n"
        for rows in source.chunks():
            yield "".join(_lines("{} {} {!r}\n", *source.entries(rows)))

    def states() -> Iterator[str]:
        counters = [f"c{counter}" for counter in range(chain.composition.zero - len(source.variables))]
        names = ["mode", *source.variables, *counters]
        yield f"({','.join(names)})\n"
        for rows in source.chunks():
            columns = np.arange(rows.start, rows.stop), chain.modes[rows], *chain.registers[rows, :-1].T
            yield "".join(_lines(f"{{}}:({','.join('{}' for _ in names)})\n", *columns))

    def labels() -> Iterator[str]:
        yield " ".join(f'{number}="{label}"' for number, label in enumerate(source.labels)) + "\n"
        for rows in source.chunks():
            yield "".join(f"{state}: {' '.join(map(str, held))}\n" for state, held in source.labelled(rows) if held)

    def rewards(queue: int) -> Iterator[str]:
        lengths = chain.lengths[:, queue]
        yield f"{_reward_title(queue)}# State rewards\n{chain.states} {np.count_nonzero(lengths)}\n"
        for rows in source.chunks():
            busy = rows.start + np.flatnonzero(lengths[rows])
            yield "".join(_lines("{} {}\n", busy, lengths[busy]))

    parts = {"tra": transitions(), "sta": states(), "lab": labels()}
    # Numbered names can clash between stems, as those of run1 and run11 do. So each reward has a name of its own too.
    parts |= {f"{variable}.srew": rewards(queue) for queue, variable in enumerate(source.variables)}
    numbered = {_numbered_rewards(stem, queue): rewards(queue) for queue in range(len(source.variables))}
    return {**{Path(f"{stem}.{suffix}"): text for suffix, text in parts.items()}, **numbered}


def _clear_stale_rewards(stem: Path, queues: int) -> None:
    """PRISM would read on into the rewards of an earlier export with more queues. Other files are only pointed out."""
    for queue in itertools.count(queues):
        if not _starts_with(file := _numbered_rewards(stem, queue), _reward_title(queue)):
            break
        with writing_to(file):
            file.unlink()
    for stray in filter(Path.exists, (Path(f"{stem}.srew"), file)):
        progress.warning(
            "PRISM would take %s for a reward of this export. Remove it, or use -importstaterewards %s.n0.srew.",
            stray,
            stem,
        )


def _starts_with(file: Path, text: str) -> bool:
    if not file.is_file():
        return False
    with contextlib.suppress(OSError), file.open("rb") as stream:
        return stream.read(len(text)) == text.encode()
    return False


def _mtx(source: _ExportedChain, file: Path) -> Files:
    chain = source.chain

    def generator() -> Iterator[str]:
        yield "%%MatrixMarket matrix coordinate real general\n"
        yield from source.comments("%")
        yield f"{chain.states} {chain.states} {source.count(diagonal=True)}\n"
        for rows in source.chunks():
            sources, targets, rates = source.entries(rows, diagonal=True)
            yield "".join(_lines("{} {} {!r}\n", sources + 1, targets + 1, rates))

    def lengths() -> Iterator[str]:
        yield "%%MatrixMarket matrix array integer general\n"
        yield from source.comments("%")
        yield f"{chain.states} {len(source.variables)}\n"
        for column in chain.lengths.T:
            yield from ("".join(_lines("{}\n", column[rows])) for rows in source.chunks())

    return {file: generator(), file.with_name(f"{file.stem}.lengths.mtx"): lengths()}


FORMATS: dict[str, Callable[[_ExportedChain, Path], Files]] = {"drn": _drn, "prism": _prism, "mtx": _mtx}


def format_of(path: FilePath, format: str | None) -> str:
    suffix = checked_path(path).suffix[1:]
    if suffix.lower() in ("gz", "bz2", "xz", "zip"):  # readers would try to unpack it
        raise ModelError(f"an export is plain text. Leave out .{suffix}, and compress the file afterwards.")
    given = suffix if format is None else format
    if (name := {"tra": "prism"}.get(str(given).lower(), str(given).lower())) not in FORMATS:
        raise ModelError(f"unknown format {validation.shown(given)}. Give the format, one of {', '.join(FORMATS)}.")
    if name != "drn" and is_stream(checked_path(path)):
        raise ModelError(f"the format {name} has several files, so it cannot go to {path}. Name a file, or use drn.")
    return name


def export(chain: StateSpace, path: FilePath, format: str | None) -> list[Path]:
    name = format_of(path, format)
    file = checked_path(path)
    files = _write(chain, name, file)
    if name == "prism":
        _clear_stale_rewards(_prism_stem(file), len(chain.model.queues))
    return files


def _write(chain: StateSpace, format: str, path: Path) -> list[Path]:
    require_export(chain, STATES_AT_ONCE)
    files = FORMATS[format](_ExportedChain(chain), path)
    with contextlib.ExitStack() as stack:  # no file is replaced before all are written
        for file, pieces in files.items():
            stream = stack.enter_context(replacing(file))
            stream.writelines(piece.encode() for piece in pieces)
            stream.flush()
    return list(files)
