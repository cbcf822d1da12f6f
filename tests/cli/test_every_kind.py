"""Each command, and each other way in, starts a new process on files that hold every kind of every part."""

import dataclasses
import json
import pickle
import subprocess
import sys

import pytest

import ctmc_polling as cp
from ctmc_polling import cli
from ctmc_polling.model import part
from tests.support.manual import ROOT
from tests.support.models import exp, levy, queue

FIXED = cp.Deterministic
LAWS = [
    exp(0.1),
    cp.Erlang(2, 0.1),
    cp.Hyperexponential([0.5, 0.5], [8, 12]),
    cp.PhaseType([1, 0], [[-20, 10], [0, -20]]),
    cp.TwoMoment(0.1, 0.7),
    cp.Deterministic(0.1),
    cp.Gamma(2.5, 0.1),
    cp.Uniform(0, 0.2),
    cp.Lomax(9, 0.8),
    cp.Discrete([0.05, 0.15], [0.5, 0.5]),
    cp.Empirical([0.05, 0.1, 0.15]),
    cp.Lognormal(0.1, 0.5),
    cp.Weibull(2, 0.1),
]
BRANCHING = [cp.Exhaustive(), cp.Gated(), cp.BinomialGated(0.9), cp.BinomialExhaustive(0.9), cp.BernoulliType(0.5)]
OTHERS = [cp.KLimited(2), cp.Bernoulli(0.5), cp.Decrementing(), cp.TimeLimited(exp(1)), cp.Residing(exp(0.3))]
DISCIPLINES = [*BRANCHING, *OTHERS, cp.Residing(exp(0.3), False).automaton(), *BRANCHING[:2]]
ARRIVALS = [cp.Batch(0.1, [1, 2], [0.5, 0.5]), cp.Map([[-0.1]], [[0.1]]), cp.Renewal(cp.Erlang(2, 10))]
ARRIVALS += [cp.ByPosition([0.1] * 13, [0.2] * 13), *[0.1] * 9]
PAIR = [queue(0.2, 1.0, "gated", 0.5, capacity=2)] * 2
WORK = cp.Mixture(0.5, cp.Gated(), cp.Composition(cp.Exhaustive(), cp.PExhaustive(0.5)))
INPUTS = [(each, [1, 1]) for each in (cp.Drift(0.1), cp.CompoundPoisson(0.1, exp(0.5)), cp.GammaProcess(0.1, 1))]

MODELS = {
    "all": cp.Model(
        [queue(*parts, 0.05) for parts in zip(ARRIVALS, LAWS, DISCIPLINES, strict=True)], cp.Table([*range(13), 0])
    ),
    # Every method takes this one, since its route never needs a changeover.
    "laws": cp.Model(
        [queue(0.05, 1.0, "gated", 0.1)] * 5,
        changeovers=[cp.Changeover(k // 3, (k // 3 + 2 + k % 3) % 5, law) for k, law in enumerate(LAWS)],
    ),
    "global": cp.Model([queue(0.2, 1.0, "globally-gated", 0.5)] * 2),
    "random": cp.Model(PAIR, cp.Random([[0.5, 0.5], [1, 0]])),
    "longest": cp.Model(PAIR, cp.LongestQueue()),
    "priority": cp.Model(PAIR, cp.Priority([1, 0])),
    "slots": cp.Model(
        [
            queue(cp.PerSlot([0.95, 0.05]), cp.Geometric(1.5), cp.DeficitRoundRobin(2), FIXED(1)),
            queue(cp.FiniteSource(2, 0.02), FIXED(1), cp.Actuated(1, 4, 2), FIXED(1)),
            queue(0.05, FIXED(1), cp.WorkLimited(2), FIXED(1)),
        ],
        slot=1,
    ),
    "levy": levy(INPUTS, [WORK, cp.Exhaustive()]),
}
CHAINS = set(MODELS) - {"all", "slots", "levy"}
BY_SIMULATION = ["--method", "simulate", "--tol", "0.2", "--vary", "load=0.2,0.3"]
# The flags of each command, and the models that it must answer. It must read the others, and refuse their kind.
COMMANDS = {
    "solve": (["--total", "2"], CHAINS),
    "analyze": ([], {"laws", "global", "levy"}),
    "simulate": (["--seed", "1", "--precision", "0.2"], set(MODELS)),
    "evaluate": (["--precision", "0.2"], set(MODELS)),
    "perturb": (["--total", "2", "--order", "2"], CHAINS),
    "verify": (["--tol", "1e-2", "--max-memory", "20MB"], set(MODELS)),
    "sweep": ([*BY_SIMULATION, "--workers", "1"], set(MODELS)),
    "optimize": ([*BY_SIMULATION, "--minimize", "load"], set(MODELS)),
    "report": (["--precision", "0.2", "--quantile", "0.5"], set(MODELS)),
    "export": (["--total", "2", "--output", "chain.drn"], CHAINS),
}
LONG = dict.fromkeys(["verify", "sweep", "optimize", "report"], pytest.mark.study)
PROGRAM = """
import contextlib, io, json, sys
from ctmc_polling.cli import main
for name in sys.argv[2:]:
    command, *flags = json.loads(sys.argv[1])
    with contextlib.redirect_stdout(out := io.StringIO()), contextlib.redirect_stderr(err := io.StringIO()):
        status = main([command, f"{name}.json", *flags, "--json"])
    print(json.dumps([status, out.getvalue(), err.getvalue()]))
"""


@pytest.fixture
def in_new_process(tmp_path):
    for name, model in MODELS.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(model.to_dict()))

    def printed(program, *arguments):
        command = [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{program}", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=500)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    return printed


def classes_in(value):
    if dataclasses.is_dataclass(value):
        yield type(value)
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, list | tuple):
        for entry in value:
            yield from classes_in(entry)


def test_the_files_hold_every_kind():
    public = [getattr(cp, name) for name in cp.__all__ if name[0].isupper()]
    part._define_all_kinds()
    kinds = {kind for family in part.Part.__subclasses__() for kind in getattr(family, "kinds", {}).values()}
    kinds = {kind for kind in kinds if kind.__module__.startswith("ctmc_polling.")}
    assert kinds == {each for each in public if issubclass(each, part.Part) and "kind" in vars(each)}
    assert kinds - set(classes_in(list(MODELS.values()))) == set()
    assert all(kind.__module__.startswith("ctmc_polling.model.") for kind in kinds)  # where a reader looks for them


def test_the_table_holds_every_command_that_reads_a_model():
    assert {name for name, each in vars(cli).items() if hasattr(each, "run")} == {*COMMANDS, "example"}


@pytest.mark.slow
@pytest.mark.parametrize("command", [pytest.param(name, marks=LONG.get(name, ())) for name in COMMANDS])
def test_a_command_reads_every_kind(command, in_new_process):
    flags, answered = COMMANDS[command]
    for name, line in zip(MODELS, in_new_process(PROGRAM, json.dumps([command, *flags]), *MODELS), strict=True):
        status, out, err = json.loads(line)
        if name in answered:
            # Only the simulator takes "all", so `verify` has nothing to compare it with.
            assert (status, err) == (3 if (command, name) == ("verify", "all") else 0, ""), (name, out)
            assert {row["status"] for row in json.loads(out).get("rows", ())} <= {"ok"}, name
        else:
            assert (status, err.split(": ")[1:2]) == (3, ["UnsupportedError"]), (name, err)


@pytest.mark.slow
@pytest.mark.study
def test_a_sweeps_workers_read_every_kind():
    table = cp.sweep(MODELS["all"], {"load": [0.1, 0.2]}, method="simulate", tol=0.2, workers=2)
    assert {row["status"] for row in table.rows} == {"ok"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reading"),
    [
        *((name, f"cp.load_model('{name}.json')") for name in MODELS),
        ("all", "pickle.load(open('model.pickle', 'rb'))"),
        ("laws", "cp.load_solution('solution.npz').model"),
        ("laws", "pickle.load(open('solution.pickle', 'rb')).model"),
    ],
)
def test_a_program_reads_every_kind(name, reading, in_new_process, tmp_path):
    solution = cp.solve(MODELS["laws"], truncation=cp.Truncation(total=2))
    solution.save(tmp_path / "solution.npz")
    (tmp_path / "solution.pickle").write_bytes(pickle.dumps(solution))
    (tmp_path / "model.pickle").write_bytes(pickle.dumps(MODELS["all"]))
    (line,) = in_new_process(f"import json, pickle, ctmc_polling as cp; print(json.dumps({reading}.to_dict()))")
    assert cp.model_from_dict(json.loads(line)) == MODELS[name]
