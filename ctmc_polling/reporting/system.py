"""The section on the model: its queues, its route and its other parts."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence

from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.server_routes import Cyclic, Random, Table
from ctmc_polling.model.system import Model
from ctmc_polling.plot.queues import gathered, runs, together
from ctmc_polling.reporting.digits import DIGITS, given
from ctmc_polling.reporting.markup import Html, blocks, bullets, definitions, joined, section, sentence, table, tag
from ctmc_polling.reporting.wording import Wording, term
from ctmc_polling.results.labels import with_unit

MOST_COLUMNS = 5  # of words side by side on a page
MATRIX_COLUMNS = 12  # of numbers
LARGEST_MATRIX = 3 * MATRIX_COLUMNS  # rows; a larger one would fill more pages than anyone reads
LONGEST_RUN = 5  # of names that count up, in a route; a longer one loses its middle
HEADER_ROOM = 72  # characters for the names above a matrix; if they need more, its columns are numbered


def system(model: Model | LevyModel) -> Html:
    wording = Wording(model)
    parts = [tag("h3", "Queues"), *_queues(model, wording)]
    if isinstance(model, Model):
        parts += [*_listed("Arrivals to several queues at once", model.joint_arrivals, wording)]
        parts += [tag("h3", "Route"), *_route(model, wording), *_changeovers(model, wording)]
    else:
        parts += [*_listed("Inputs of work, with a weight for each queue", model.inputs, wording)]
        parts += [tag("h3", "Route"), _round(model.names)]
    count = len(model.queues)
    lead = f"One server visits {count:,} queues." if count > 1 else "One server works at one queue."
    lead += f" Times are in {model.time_unit}." if model.time_unit else " All times are in the model's own unit."
    if isinstance(model, Model) and model.slot:
        lead += f" Time passes in slots of {given(model.slot, model.time_unit)}."
    terms = [tag("h3", "Terms"), definitions((kind, _with_italics(words)) for kind, words in wording.meanings.items())]
    return section("The model", tag("p", lead), *parts, *terms * bool(wording.meanings))


def _with_italics(words: str) -> Html:
    """For the names of parameters, which stand between backticks."""
    return joined(tag("i", part) if place % 2 else part for place, part in enumerate(words.split("`")))


def _queues(model: Model | LevyModel, wording: Wording) -> Iterator[Html]:
    """What all have in common is told once, and so is each set of queues that are given alike."""
    arguments = [queue.arguments() for queue in model.queues]
    listed = [field.name for field in dataclasses.fields(model.queues[0]) if field.name != "name"]
    fields = [field for field in listed if any(field in own for own in arguments)]
    defaults = {field.name: field.default for field in dataclasses.fields(model.queues[0])}
    values = [tuple(own.get(field, defaults[field]) for field in fields) for own in arguments]
    sets = gathered(range(len(values)), values)
    names = [together([model.names[queue] for queue in equal]) for equal in sets]
    columns = {field: [values[equal[0]][place] for equal in sets] for place, field in enumerate(fields)}
    common = [field for field in fields if len(set(columns[field])) == 1]
    if common:
        who = names[0] if len(sets) == 1 else "all queues"
        yield tag("p", f"At {who}:", kind="lead")
        yield definitions((term(field), wording.of(columns[field][0], field)) for field in common)
    own = [field for field in fields if field not in common]
    for block in blocks(own, MOST_COLUMNS):
        cells = ([wording.of(value, field) for value in columns[field]] for field in block)
        yield table(["Queue", *(sentence(term(field)) for field in block)], zip(names, *cells, strict=True), "words")
    if "arrival_rate" in fields:
        wording.meanings["arrival rate"] = "Customers come one by one and at random, as a Poisson process."


def _listed(title: str, parts: Sequence[object], wording: Wording) -> Iterator[Html]:
    if parts:
        yield tag("h3", title)
        yield bullets(sentence(wording.of(part)) for part in parts)


def _round(names: Sequence[str]) -> Html:
    if len(names) == 1:
        return tag("p", "After each visit, the server comes back to the same queue.")
    stops = [name for run in runs(names) for name in (run if len(run) <= LONGEST_RUN else (*run[:2], "…", run[-1]))]
    # Without bdi, two names in a script that runs from right to left would change places.
    order = Html(" → ".join(tag("bdi", name) for name in stops))
    return tag("p", "The server goes round in this order: ", tag("strong", order), ", and starts again.")


def _route(model: Model, wording: Wording) -> Iterator[Html]:
    route = model.route
    if isinstance(route, Cyclic | Table):
        yield _round([model.names[stop.queue] for stop in model.stops])
        if total := sum(map(model.mean_switchover, model.stops)):
            yield tag("p", f"The switchovers of one round take {given(total, model.time_unit, DIGITS)} on average.")
    elif isinstance(route, Random) and len(model.queues) <= LARGEST_MATRIX:
        yield tag("p", "The server chooses its next queue at random, with these probabilities.", kind="lead")
        yield from _matrix(model.names, lambda source, target: given(route.matrix[source][target], digits=DIGITS))
    else:
        yield tag("p", f"The server's next queue is chosen by the rule {wording.of(route)}.")
    if model.idle == "stay" or model.parks:
        yield tag("p", "When the whole system is empty, the server waits until somebody comes.")


def _changeovers(model: Model, wording: Wording) -> Iterator[Html]:
    """As a matrix if they fill half of one, and else as a list."""
    if not model.changeovers:
        return
    laws = {(model.position(each.source), model.position(each.target)): each.time for each in model.changeovers}
    size = len(model.queues)
    yield tag("h3", "Changeovers")
    if 2 * len(laws) < size**2 or size > LARGEST_MATRIX:
        used = [pair for pair in laws if pair in model.legs]
        rest = f" The route never takes the {len(laws) - len(used):,} others." * (len(used) < len(laws))
        yield tag("p", f"These times take the place of the switchover.{rest}", kind="lead")
        rows = [(*(model.names[queue] for queue in pair), wording.of(laws[pair])) for pair in used]
        yield table(["From", "To", "Time"], rows, "words") if rows else Html()
        return

    def cell(source: int, target: int) -> str:
        law = laws.get((source, target))
        mean = "–" if law is None else given(law.moment(1), digits=DIGITS + 1)
        return tag("mark", mean) if (source, target) in model.legs else mean

    kinds = " or ".join(dict.fromkeys(map(wording.kind, laws.values())))
    gaps = any(pair not in laws for pair in itertools.permutations(range(size), 2))
    words = f"{with_unit('The mean time', 'time', model.time_unit)} from one queue to another. The times are {kinds}."
    words += " The route takes those that are marked." + " Where there is a dash, the switchover applies." * gaps
    yield tag("p", words, kind="lead")
    yield from _matrix(model.names, cell)


def _matrix(names: Sequence[str], cell: Callable[[int, int], str]) -> Iterator[Html]:
    is_numbered = max(map(len, names)) * min(len(names), MATRIX_COLUMNS) > HEADER_ROOM
    tops = [str(place + 1) for place in range(len(names))] if is_numbered else names
    sides = [f"{top}. {name}" for top, name in zip(tops, names, strict=True)] if is_numbered else names
    for block in blocks(range(len(names)), MATRIX_COLUMNS):
        rows = ([side, *(cell(source, target) for target in block)] for source, side in enumerate(sides))
        yield table(["From ↓ to →", *(tops[target] for target in block)], rows, "numbers matrix")
