"""What an event loop writes down: totals over all events, and a random share of them as samples."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array

# The rows of the totals, which have a column for each queue. ABSENCE is the time since the last visit, at the end.
# DEPARTED counts those who have ABANDONED too.
TIME, AREA, PEAK, OFFERED, LOST, DEPARTED, ABANDONED, WAITING, SOJOURNING = range(9)
CYCLES, CYCLING, SQUARED_CYCLES, VISITING, ABSENCE = range(9, 14)
SERVING, IDLING, SETTING_UP, STAYING, SWITCHING, PARKING = range(14, 20)
ROWS = 20
# The columns of `streams`. Its rows: over time, N of waits, N of cycles, and these four epochs for each queue.
START, WIDTH, ROOM, KEPT, SKIP, INTO = range(6)  # INTO is the stream that takes its samples; equal queues share one
STREAM_COLUMNS = 6
VISIT_START, VISIT_END, SERVICE_START, SERVICE_END = range(4)

event = kernel(inline=True, borrows=True)


class Record(NamedTuple):
    streams: Array
    chances: Array  # for each stream, that an event is kept
    samples: Array
    branches: Array  # [node, edge]: how often a step without time took it; then a row a changeover
    totals: Array
    # The sums for the control variates: of each row, of all together, and over the time at each place of the server.
    own: Array = np.zeros((0, 0))
    shared: Array = np.zeros(0)
    places: Array = np.zeros((0, 0))


@event
def epoch_stream(size: int, queue: int, epoch: int) -> int:
    return 1 + 2 * size + 4 * queue + epoch


@event
def next_slot(record: Record, stream: int, observer: Generator) -> int:
    """Where to write this event's sample, or −1 if it is skipped."""
    stream = record.streams[stream, INTO]
    record.streams[stream, SKIP] -= 1
    if record.streams[stream, SKIP] >= 0:
        return -1
    return _slot(record.streams, record.chances, record.samples, stream, observer)


@event
def pass_over(record: Record, stream: int, count: int) -> None:
    """So many events come at once. While the stream `is_behind`, one of them is still to be noted."""
    record.streams[record.streams[stream, INTO], SKIP] -= count


@event
def is_behind(record: Record, stream: int) -> bool:
    if record.streams[stream, SKIP] >= 0:
        return False
    record.streams[stream, SKIP] += 1  # for the event that is noted next
    return True


@event
def note_pair(record: Record, stream: int, first: float, second: float, observer: Generator) -> None:
    slot = next_slot(record, stream, observer)
    if slot >= 0:
        record.samples[slot] = first
        record.samples[slot + 1] = second


@event
def note_cycle(record: Record, queue: int, cycle: float, visit: float, observer: Generator) -> None:
    """A cycle that has just ended, and the visit that it began with."""
    record.totals[VISITING, queue] += visit
    record.totals[CYCLES, queue] += 1
    record.totals[CYCLING, queue] += cycle
    record.totals[SQUARED_CYCLES, queue] += cycle**2
    note_pair(record, 1 + record.totals.shape[1] + queue, cycle, visit, observer)


@kernel(inner=True, borrows=True)
def _slot(streams: Array, chances: Array, samples: Array, stream: int, random: Generator) -> int:
    """Where to write a sample. A full stream drops about half, so it stays a random share of all that came."""
    start, behind = streams[stream, START], streams[stream, SKIP] + 1
    width = streams[stream, WIDTH]
    while streams[stream, KEPT] == streams[stream, ROOM]:
        kept = 0
        for row in range(streams[stream, ROOM]):
            if random.random() < 0.5:
                for column in range(width):
                    samples[start + kept * width + column] = samples[start + row * width + column]
                kept += 1
        streams[stream, KEPT] = kept
        chances[stream] /= 2
    streams[stream, SKIP] = behind
    if chances[stream] < 1:
        streams[stream, SKIP] += int(random.standard_exponential() / -math.log1p(-chances[stream]))
    streams[stream, KEPT] += 1
    return start + (streams[stream, KEPT] - 1) * width
