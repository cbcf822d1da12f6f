"""Time the suite beside the peers, then measure our solver alone: python -m benchmarks.run"""

import argparse
import math
import statistics

import ctmc_polling as cp
from benchmarks import tools
from benchmarks.processes import best, runs
from benchmarks.race import race
from benchmarks.suite import SUITE
from benchmarks.targets import TARGETS

PLOTTED_TOTALS = 12, 19, 30, 46, 71, 110, 170


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print(f"|{'---|' * len(cells)}")


def suite(arguments):
    header("model", "states", "ours", *arguments.peers, "ratio", "bytes per state")
    ratios = []
    for name in arguments.models:
        states, entries = race(SUITE[name], arguments.peers, arguments.limit, arguments.patience)
        ours, *peers = entries.values()
        ratios.append(min((peer.seconds for peer in peers), default=math.nan) / ours.seconds)
        memory = f"{ours.run.added / states:.0f}" if ours.run else "-"
        row(name, f"{states:,}", *(entry.text for entry in entries.values()), f"{ratios[-1]:.1f}", memory)
    print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.1f}.")


def assembly(arguments):
    header("model", "our assembly", "Storm's builder", "ratio")
    for name in arguments.models:
        ours, storm = (best(runs(builder, *SUITE[name]), 3, 5) for builder in (tools.our_builder, tools.storm_builder))
        if ours.value != storm.value:
            raise SystemExit(f"{name}: we built {ours.value:,} states, and Storm {storm.value:,}")
        row(name, f"{ours.seconds:.2f} s", f"{storm.seconds:.1f} s", f"{storm.seconds / ours.seconds:.0f}")


def alone(arguments):
    header("measured", "figure")
    for name in arguments.targets:
        for line in TARGETS[name]():
            row(*line)


def plot(arguments):
    from matplotlib.figure import Figure

    curves, peers = {}, arguments.peers
    for total in PLOTTED_TOTALS:
        states, entries = race(
            (SUITE["limited-3"][0], cp.Truncation(total=total)), peers, arguments.limit / 2, rounds=1
        )
        for tool, entry in entries.items():
            curves.setdefault(tool, []).extend([(states, entry.seconds)] if entry.run else [])
        peers = [peer for peer in peers if entries[peer].seconds < arguments.limit / 12]
    axes = Figure(figsize=(6.4, 4.2), layout="constrained").subplots()
    for tool, points in curves.items():
        if points:
            axes.loglog(*zip(*points, strict=True), "o-", label=tool, linewidth=3 if tool == "ours" else 1.2)
    axes.set(xlabel="states", ylabel="seconds", title="limited-3, as its truncation grows")
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(arguments.plot, dpi=110)


def main():
    parts = {part.__name__: part for part in (suite, assembly, alone, plot)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    for option, choices in (("parts", parts), ("models", SUITE), ("peers", tools.PEERS), ("targets", TARGETS)):
        parser.add_argument(f"--{option}", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--limit", type=float, default=120, help="seconds after which a peer is stopped")
    parser.add_argument("--patience", type=float, default=2, help="or after this many times the best peer's time")
    parser.add_argument("--plot", default="scaling.png", metavar="FILE", help="for time against states")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
