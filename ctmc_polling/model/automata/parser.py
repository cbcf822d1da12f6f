"""The text of an automaton's guards and updates. It is parsed, never executed."""

import ast
import collections
import itertools
import math
from typing import NamedTuple

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation

LONGEST_TEXT = 1000
LARGEST_FACTOR, LARGEST_CONSTANT = 10**6, 10**12  # so that a sum of lengths stays within 64 bits


class LengthOf(NamedTuple):
    """The length of the queue with this name or position."""

    queue: int | str


Variable = str | LengthOf | None  # a counter or "length", any queue's length, or the constant zero


class AtMost(NamedTuple):
    """The sum of some variables, each times its coefficient, is at most `most`. No coefficient is 0."""

    terms: tuple[tuple[str | LengthOf, int], ...]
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
        return _at_most({variable: -factor for variable, factor in condition.terms}, -condition.most - 1)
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
    factors, constant = _linear(ast.BinOp(left, ast.Sub(), right))
    at_most = _at_most(factors, -constant)
    at_least = _at_most({variable: -factor for variable, factor in factors.items()}, constant)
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


def _at_most(factors: dict[str | LengthOf, int], most: int) -> AtMost:
    """In lowest terms, so that 2 * length > 5 is length > 2."""
    divisor = math.gcd(*factors.values()) or 1
    return AtMost(tuple((variable, factor // divisor) for variable, factor in factors.items()), most // divisor)


def _terms(node: ast.expr, factor: int) -> list[tuple[Variable, int]]:
    match node:
        case ast.Constant(value=int(value)) if not isinstance(value, bool):
            return [(None, factor * validation.whole("a constant", value, 0))]
        case ast.Name(id=name):
            return [(name, factor)]
        case ast.Subscript(value=ast.Name(id="length"), slice=ast.Constant(value=int(queue) | str(queue))):
            return [(LengthOf(queue), factor)]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _terms(operand, -factor)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
            return _terms(left, factor) + _terms(right, factor if isinstance(op, ast.Add) else -factor)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            for number, other in ((left, right), (right, left)):
                if all(variable is None for variable, _ in _terms(number, 1)):
                    return _terms(other, factor * _linear(number)[1])
            raise ModelError(f"{ast.unparse(node)!r} multiplies two variables. Multiply only by whole numbers.")
    raise ModelError(f"{ast.unparse(node)!r} is not a whole number, a counter, length or length[queue].")


def _linear(node: ast.expr) -> tuple[dict[str | LengthOf, int], int]:
    """An expression as a coefficient for each variable, and a constant."""
    factors: dict[Variable, int] = collections.Counter()
    for variable, factor in _terms(node, 1):
        factors[variable] += factor
    constant = factors.pop(None, 0)
    if max(map(abs, factors.values()), default=0) > LARGEST_FACTOR or abs(constant) > LARGEST_CONSTANT:
        raise ModelError(f"a coefficient may be at most {LARGEST_FACTOR:,}, and a constant {LARGEST_CONSTANT:,}.")
    return {variable: factor for variable, factor in factors.items() if variable and factor}, constant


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
    factors, offset = _linear(value)
    source = next(iter(factors), None)
    if list(factors.values()) not in ([], [1]) or isinstance(source, LengthOf):
        raise ModelError("a counter is set from its own queue's length or a counter, plus a whole number.")
    return Assignment(counter, source, offset, keep)
