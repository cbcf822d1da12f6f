"""The text of an automaton's guards and updates. It is parsed, never executed."""

import ast
import itertools
from typing import NamedTuple

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation

LONGEST_TEXT = 1000


class LengthOf(NamedTuple):
    """The length of the queue with this name or position."""

    queue: int | str


Variable = str | LengthOf | None  # a counter or "length", any queue's length, or the constant zero


class AtMost(NamedTuple):
    """left − right <= most"""

    left: Variable
    right: Variable
    most: int


class Connective(NamedTuple):
    """All of the parts, or any of them."""

    needs_all: bool
    parts: tuple["AtMost | Connective", ...]


class Assignment(NamedTuple):
    """counter = source + offset, of which each unit is then kept with probability `keep`."""

    counter: str
    source: str | None
    offset: int
    keep: float


def parse_guard(text: str) -> AtMost | Connective:
    with validation.within(f"when = {validation.shown(text)}"):
        statements = _statements(text)
        if len(statements) != 1 or not isinstance(statements[0], ast.Expr):
            raise ModelError("a guard is one comparison, such as 'length > 0' or 'left == 0'.")
        return _condition(statements[0].value)


def parse_updates(text: str) -> list[Assignment]:
    with validation.within(f"do = {validation.shown(text)}"):
        return [_assignment(statement) for statement in _statements(text)]


def negated(condition: AtMost | Connective) -> AtMost | Connective:
    if isinstance(condition, AtMost):
        return AtMost(condition.right, condition.left, -condition.most - 1)
    return Connective(not condition.needs_all, tuple(map(negated, condition.parts)))


def _statements(text: str) -> list[ast.stmt]:
    if not isinstance(text, str) or len(text) > LONGEST_TEXT:
        raise ModelError(f"it must be text of at most {LONGEST_TEXT} characters.")
    try:
        return ast.parse(text.strip()).body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise ModelError(f"it cannot be read ({getattr(error, 'msg', error)}).") from None


def _condition(node: ast.expr) -> AtMost | Connective:
    match node:
        case ast.BoolOp(op=op, values=values):
            return Connective(isinstance(op, ast.And), tuple(map(_condition, values)))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return negated(_condition(operand))
        case ast.Compare(left=left, ops=ops, comparators=rest):
            pairs = itertools.pairwise([left, *rest])
            return Connective(True, tuple(_comparison(*pair, op) for pair, op in zip(pairs, ops, strict=True)))
    raise ModelError(f"{ast.unparse(node)!r} is not a comparison.")


def _comparison(left: ast.expr, right: ast.expr, op: ast.cmpop) -> AtMost | Connective:
    plus, minus, constant = _difference(ast.BinOp(left, ast.Sub(), right))
    at_most = AtMost(plus, minus, -constant)
    at_least = AtMost(minus, plus, constant)
    equal = Connective(True, (at_most, at_least))
    meanings: dict[type, AtMost | Connective] = {
        ast.LtE: at_most,
        ast.GtE: at_least,
        ast.Gt: negated(at_most),
        ast.Lt: negated(at_least),
        ast.Eq: equal,
        ast.NotEq: negated(equal),
    }
    if type(op) not in meanings:
        raise ModelError("compare with <, <=, ==, !=, >= or >.")
    return meanings[type(op)]


def _terms(node: ast.expr, sign: int) -> list[tuple[Variable, int]]:
    match node:
        case ast.Constant(value=int(value)) if not isinstance(value, bool):
            return [(None, sign * validation.whole("a constant", value, 0))]
        case ast.Name(id=name):
            return [(name, sign)]
        case ast.Subscript(value=ast.Name(id="length"), slice=ast.Constant(value=int(queue) | str(queue))):
            return [(LengthOf(queue), sign)]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _terms(operand, -sign)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
            return _terms(left, sign) + _terms(right, sign if isinstance(op, ast.Add) else -sign)
    raise ModelError(f"{ast.unparse(node)!r} is not a whole number, a counter, length or length[queue].")


def _difference(node: ast.expr) -> tuple[Variable, Variable, int]:
    """An expression as plus − minus + constant."""
    terms = _terms(node, 1)
    plus = [variable for variable, sign in terms if variable is not None and sign > 0]
    minus = [variable for variable, sign in terms if variable is not None and sign < 0]
    if len(plus) > 1 or len(minus) > 1:
        raise ModelError("counters and lengths cannot be added to each other; add only whole numbers.")
    constant = sum(value for variable, value in terms if variable is None)
    return next(iter(plus), None), next(iter(minus), None), constant


def _assignment(statement: ast.stmt) -> Assignment:
    value: ast.expr
    match statement:
        case ast.Assign(targets=[ast.Name(id=counter)], value=value):
            pass
        case ast.AugAssign(target=ast.Name(id=counter), op=op, value=step):
            value = ast.BinOp(ast.Name(counter), op, step)
        case _:
            raise ModelError("an update sets a counter, as in 'left = length' or 'left -= 1'.")
    if counter == "length":
        raise ModelError("only arrivals and services change the length. Set a counter instead.")
    keep = 1.0
    match value:
        case ast.Call(func=ast.Name(id="binomial"), args=[trials, chance], keywords=[]):
            value = trials
            keep = validation.probability("binomial's probability", ast.unparse(chance))
    source, minus, offset = _difference(value)
    if minus is not None or isinstance(source, LengthOf):
        raise ModelError("a counter is set from its own queue's length or a counter, plus a whole number.")
    return Assignment(counter, source, offset, keep)
