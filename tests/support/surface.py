"""The public names, signatures, flags and JSON keys as they are now: python -m tests.support.surface"""

import contextlib
import functools
import inspect
import io
import json
import re
import tempfile

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.model.io.gallery import example_file

INHERITED = {*dir(tuple), *dir(float), *dir(Exception)}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    kept = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return str(inspect.Signature(kept))


def members(thing):
    for name in dir(thing):
        if not name.startswith("_") and name not in INHERITED:
            member = inspect.getattr_static(thing, name)
            yield name + (
                signature(getattr(thing, name)) if inspect.isfunction(member) or isinstance(member, classmethod) else ""
            )


def names():
    for prefix, package in {
        "cp": cp,
        "cp.plot": cp.plot,
        "cp.markov": cp.markov,
        "cp.transforms": cp.transforms,
    }.items():
        for name in package.__all__:
            thing = getattr(package, name)
            if not inspect.ismodule(thing):
                is_made_for_one = inspect.isclass(thing) and issubclass(thing, Exception | cp.Result | cp.Estimate)
                yield f"{prefix}.{name}{'' if is_made_for_one else signature(thing)}"


def results():
    model = cp.load_example("residing")
    solution, expansion, report = cp.solve(model, 1e-3), cp.perturb(model, 1e-2), cp.verify(model, 1e-4)
    analysis, simulation = cp.analyze(model), cp.simulate(model, 0, precision=0.2)
    things = {"model": model, "discipline": cp.Gated()}
    for name, result in {"solution": solution, "analysis": analysis, "simulation": simulation}.items():
        things |= {
            name: result,
            f"{name}.queue_lengths()": result.queue_lengths(),
            f"{name}.queue_lengths().total()": result.queue_lengths().marginal(0),
            f"{name}.workload()": result.workload(),
            f"{name}.waiting_time(0)": result.waiting_time(0),
        }
    things |= {
        "solution.chain": solution.chain,
        "solution.error": solution.error,
        "solution.solver": solution.solver,
        "solution.summary()": solution.summary(),
        "analysis.branching_process()": cp.analyze(cp.load_example("branching")).branching_process(),
        "estimate": simulation.waiting_time(0).mean(),
        "transient(...)": cp.transient(model, [1], tol=1e-2),
        "expansion": expansion,
        "expansion.mean_length(0)": expansion.mean_length(0, 1),
        "expansion.conditions()": expansion.conditions(),
        "sweep(...)": cp.sweep(model, {"load": [0.1]}),
        "optimize(...)": cp.optimize(model, {"load": [0.1]}, "load"),
        "find_counterexample(...)": cp.find_counterexample(lambda model, z: 1, model, {"load": [0.1]}),
        "report": report,
        "report.checks[0]": report.checks[0],
        "check_pgf(...)": cp.check_pgf(lambda z: 1, solution.queue_lengths()),
        "VisitRelations.of(solution)": cp.transforms.VisitRelations.of(cp.solve(cp.load_example("voice-and-data"))),
    }
    for name, thing in things.items():
        yield f"{name}: {'  '.join(members(thing))}"


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(arguments)
    return text.getvalue()


def keys(content, place=""):
    if isinstance(content, list) and content:
        yield from keys(content[0], place)
    for key, entry in content.items() if isinstance(content, dict) else ():
        yield from list(keys(entry, f"{place}{key}.")) or [place + key]


def commands():
    with tempfile.TemporaryDirectory() as folder:
        extras = {
            "sweep": ["--vary", "load=0.1"],
            "optimize": ["--vary", "load=0.1", "--minimize", "load"],
            "report": ["--output", f"{folder}/report.html"],
            "export": ["--output", f"{folder}/chain.drn"],
            "perturb": ["--tol", "1e-2"],
        }
        for command in (
            "evaluate",
            "solve",
            "analyze",
            "simulate",
            "perturb",
            "verify",
            "sweep",
            "optimize",
            "report",
            "export",
        ):
            flags = re.findall(r"^  (--[\w-]+)", printed(command, "--help"), re.MULTILINE)
            yield f"ctmc-polling {command} FILE: {'  '.join(flags)}"
            content = json.loads(printed(command, str(example_file("residing")), "--json", *extras.get(command, [])))
            yield f"ctmc-polling {command} --json: {'  '.join(keys(content))}"


@functools.cache
def surface():
    return [*names(), *results(), *commands()]


if __name__ == "__main__":
    print(*surface(), sep="\n")
