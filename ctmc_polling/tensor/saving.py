"""A train's last three rungs as a header and flat arrays. docs/reference/files.md gives the format."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.npyio import NpzFile

from ctmc_polling.approximation.archive import Header, Packed, member
from ctmc_polling.errors import ModelError
from ctmc_polling.model import scope
from ctmc_polling.model.measured import Measured
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import charged, progress, require_memory, validation
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.continuation import RankContinuation, small_products
from ctmc_polling.tensor.search.converging import converged
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.sites.local import local_of
from ctmc_polling.tensor.sites.weights import WeightedSite
from ctmc_polling.tensor.train.centre import Handover, Parking, Side
from ctmc_polling.tensor.train.joining import Core, plain_side, sectors_of
from ctmc_polling.tensor.train.kronecker import LEFT, RIGHT, Triangular
from ctmc_polling.tensor.train.rounds import Found, JoinedSide, Masses, Train, onward
from ctmc_polling.tensor.train.route import TrainRoute

VERSION = 2
CHECK_SAFETY = 30.0  # on a solve's error, for what one more cycle of the server may change
LAST_DEGREE_OF_0_2 = 24


def packed(continuation: RankContinuation, comparison: Comparison, tol: float, may_use_chain: bool) -> Packed:
    iterates = comparison.kept
    header = {
        "tol": tol,
        "train": {
            "segments": iterates[0].train.route.segments,
            "heaviness": continuation.heaviness,
            "caps_by_hand": continuation.caps is not None,
            "may_use_chain": may_use_chain,
            "unseen": comparison.unseen,
            "rungs": [_described(iterate) for iterate in iterates],
        },
    }
    parts = [list(_arrays(iterate.train)) for iterate in iterates]
    require_memory(sum(array.nbytes for arrays in parts for array in arrays), "saving")
    flat = {f"rung{k}": np.concatenate([a.ravel() for a in arrays]) for k, arrays in enumerate(parts)}
    return Packed(VERSION, header, flat, is_compressible=False)


def _described(iterate: TrainIterate) -> Header:
    train = iterate.train
    return {
        "rank": train.rank,
        "degree": iterate.degree,
        "change": iterate.change,
        "caps": [site.local.cap for site in train.sites],
        "values": sum(array.size for array in _arrays(train)),
    }


def _joins(train: Train) -> Iterator[tuple[int, int]]:
    for axis in (LEFT, RIGHT):
        for position in train.inward(axis, len(train.sites) - 1):
            yield axis, position


def _arrays(train: Train) -> Iterator[np.ndarray]:
    for site in train.sites:
        yield from (np.array([site.decay]), site.law)
    for axis, position in _joins(train):
        side, cores, _ = train.joined[axis][onward(axis, position)]
        for moves, powers, works, core in zip(side.moves, side.powers, side.works, cores, strict=True):
            yield from (np.array([float(len(powers))]), moves.matrix, powers, *works, *core.arrays)
        for enter, leave, through in side.handovers:
            yield from (enter, leave, np.array([float(through is not None)]), *([] if through is None else [through]))
        if side.parking:
            yield from (side.parking.empty, side.parking.quiet.matrix, *side.parking[2:])
    for _, (flux, masses, steps, error, gap) in sorted(train.found.items()):
        yield from (flux, *masses[:4], np.array([masses.parkings, steps, error, gap]))


class _Reader:
    """The model and the ranks dictate every shape, so no array can reach a kernel in a wrong one."""

    def __init__(self, values: np.ndarray) -> None:
        if values.ndim != 1 or values.dtype != float or not np.isfinite(values).all():
            raise ValueError
        self.rest = values

    def take(self, *shape: int) -> np.ndarray:
        part, self.rest = np.split(self.rest, [math.prod(shape)])
        return part.reshape(shape)

    def whole(self) -> int:
        return validation.whole("a rank", int(self.take()), 0)


def unpacked(archive: NpzFile, header: Header, model: Model) -> tuple[RankContinuation, Comparison, float, bool]:
    scope.TENSOR_TRAIN.require(model)
    facts = header["train"]
    tol, may_use_chain = validation.tolerance(header["tol"]), bool(facts["may_use_chain"])
    if _has_stopped_clocks(facts, model):
        progress.warning("the saved solution understated its error, so its model was solved again.")
        return (
            *converged(model, tol, np.array(facts["rungs"][-1]["caps"]) if facts["caps_by_hand"] else None),
            tol,
            may_use_chain,
        )
    route = TrainRoute(model, validation.whole("segments", facts["segments"], 1, len(model.stops)))
    continuation = RankContinuation(model, None, float(facts["heaviness"]))
    iterates = []
    for k, described in enumerate(facts["rungs"]):
        size = 8 * validation.whole("values", described["values"], 0, 2**50)
        require_memory(size, "the saved train")
        try:
            with small_products():
                train = _train(_Reader(member(archive, f"rung{k}", size)), route, continuation, described)
        except ValueError:
            raise ModelError("its train does not belong to its model, so the file has been changed.") from None
        iterates.append(charged(TrainIterate(model, train, continuation.bursts, float(described["change"]))))
    *_, _, _, top = iterates
    if facts["caps_by_hand"]:
        continuation.caps = top.caps
    return (
        continuation,
        Comparison(iterates, validation.non_negative("unseen", facts.get("unseen", 0.0))),
        tol,
        may_use_chain,
    )


def _has_stopped_clocks(facts: Header, model: Model) -> bool:
    """In a file without "unseen", a measured law's clock is the same from some degree on, so its trains agree."""
    is_measured = any(isinstance(law, Measured) for law in model.laws())
    return "unseen" not in facts and is_measured and facts["rungs"][-1]["degree"] > LAST_DEGREE_OF_0_2


def _train(reader: _Reader, route: TrainRoute, continuation: RankContinuation, described: Header) -> Train:
    degree = validation.whole("degree", described["degree"], 0, 2 * controls.MOST_DEGREE)
    sites = []
    for queue, cap in zip(route.queues, described["caps"], strict=True):
        decay, law = float(reader.take()), reader.take(cap + 1)
        sites.append(WeightedSite(local_of(continuation.model.queues[queue], cap, degree), law, decay))
    nothing = np.zeros(len(continuation.model.stops))
    joined = [
        [JoinedSide(plain_side(blocks, axis, nothing, nothing, route.parks)) for blocks in route.blocks]
        for axis in (LEFT, RIGHT)
    ]
    train = Train(route, sites, int(described["rank"]), joined)
    for axis, position in _joins(train):
        train.joined[axis][onward(axis, position)] = _joined(reader, train, axis, position)
    for position, site in enumerate(sites):
        centre = train.centre(position)
        flux = reader.take(*centre.shape)
        here, away = len(site.local.here.steps), len(site.local.away.steps)
        with_server, (without, parked, entries) = reader.take(here), reader.take(3, away)
        parkings, steps, error, gap = reader.take(4).tolist()
        masses = Masses(with_server, without, parked, entries, parkings)
        again = Masses.of(centre, centre.cycle(flux))
        change = np.abs(again.here - masses.here).sum() + np.abs(again.away - masses.away).sum()
        if not change <= (CHECK_SAFETY * error + 1e-10) * masses.time:
            raise ValueError
        train.found[position] = Found(flux, masses, int(steps), error, gap)
    if len(reader.rest):
        raise ValueError
    return train


def _joined(reader: _Reader, train: Train, axis: int, position: int) -> JoinedSide:
    site, inner = train.sites[position], train.joined[axis][position].side
    moves, powers, works, cores = [], [], [], []
    for pieces, _ in sectors_of(train.route.blocks[position], axis):
        rank = reader.whole()
        moves.append(Triangular.of(reader.take(rank, rank)))
        powers.append(reader.take(rank, len(site.powers[0])))
        works.append((reader.take(rank), reader.take(rank, rank)))
        shapes = [(rank, len(inner.powers[sector]), len(site.states(is_here).steps)) for sector, is_here in pieces]
        cores.append(Core(pieces, [reader.take(*shape) for shape in shapes]))
    ranks = [*map(len, powers), len(powers[0])]
    handovers = [
        Handover(
            reader.take(run, before), reader.take(after, run), reader.take(after, before) if reader.whole() else None
        )
        for before, run, after in zip(ranks[::2], ranks[1::2], ranks[2::2], strict=False)
    ]
    parking = None
    if train.route.parks:
        empty, quiet, frame, wake = reader.take(4, ranks[0], ranks[0])
        parking = Parking(empty, Triangular.of(quiet), frame, wake)
    return JoinedSide(Side(moves, handovers, powers, works, parking), cores, site.local)
