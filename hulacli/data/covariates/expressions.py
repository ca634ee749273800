"""Expressions over columns. They are parsed and interpreted here, so a config never runs code.

A missing value is NaN and spreads through arithmetic and comparisons; `false and x` and `true or x` do not need x,
and nor does `0 * x`.
"""

import copy
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from hulacli.data.cells.amounts import amounts_in
from hulacli.data.cells.frames import CODES, Frame, Labels
from hulacli.data.cells.spelling import MISSING_MARKS, is_number, loose_form
from hulacli.errors import InputError, suggestion
from hulacli.numerics.arrays import Array

DEEPEST_EXPRESSION = 100
LONGEST_EXPRESSION = 10_000
KEYWORDS = ("and", "or", "not", "true", "false")

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.{]))
        |(?P<name>(?:[^\W\d]|\{alt\}|\{task\})(?:[\w.]|\{alt\}|\{task\})*)
        |`(?P<column>[^`]+)`|(?P<text>'[^']*'|"[^"]*")|(?P<symbol>\*\*|[<>=!]=|&&?|\|\|?|[-+*/%^<>(),[\]]))""",
    re.VERBOSE,
)
_ORDERS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_COMPARISONS = _ORDERS | {"==": np.equal, "!=": np.not_equal}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod, "**": np.power}
_FUNCTIONS = {"log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_EXTREMES = {"min": np.minimum, "max": np.maximum}
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)")
_ANY_DATE = re.compile(r"\d{4}-\d\d$|\d+[-/. ]\w+[-/. ]\d+")
_EQUALITIES = ("==", "!=", "in")
_TESTS = (*_COMPARISONS, "in", "not in")
_LOGICAL = (*_TESTS, "and", "or", "not")
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(_TESTS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "**": 8}
_PROPORTIONAL_OPERANDS = {"*": 2, "/": 1, "negative": 1}
_SYNONYMS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or"}


@dataclass(frozen=True)
class _Node:
    """`kind` is number, text, column, or the operator or function applied to `operands`."""

    kind: str
    value: str = ""
    operands: tuple["_Node", ...] = ()
    depth: int = 1

    def walk(self) -> Iterator["_Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def factors(self) -> Iterator["_Node"]:
        """The columns that it is proportional to, as a product. `1 * x` asks for x as a number, so is not one."""
        if self.kind == "column":
            yield self
        elif self.operands[:1] == (_Node("number", "1"),) and self.operands[-1].kind == "column":
            return
        for operand in self.operands[: _PROPORTIONAL_OPERANDS.get(self.kind, 0)]:
            yield from operand.factors()

    def amounts(self) -> Iterator["_Node"]:
        """The columns whose size counts, and not only whether they equal something."""
        if self.kind == "column":
            yield self
        for operand in self.operands:
            if operand.kind != "column" or self.kind not in _EQUALITIES:
                yield from operand.amounts()

    def without(self, factor: "_Node") -> "_Node":
        if self is factor:
            return _Node("number", "1")
        if not self.operands:
            return self
        return replace(self, operands=tuple(operand.without(factor) for operand in self.operands))


class _Invalid(Exception):
    """What is wrong with an expression. Its owner adds the key."""


class _Parser:
    def __init__(self, text: str) -> None:
        self.nesting, self.percent = 0, text.rstrip().endswith("%")
        if len(text) > LONGEST_EXPRESSION:
            raise _Invalid(f"it is longer than the limit of {LONGEST_EXPRESSION:,} characters")
        self.tokens: list[tuple[str, str]] = []
        position, end = 0, len(text.rstrip())
        while position < end:
            match = _TOKEN.match(text, position)
            if not match:
                raise _Invalid(
                    f"cannot read {text[position:].strip()[:20]!r}. Compare with ==, join with `and` or `or`, and put "
                    "a column with an unusual name in backticks"
                )
            kind = str(match.lastgroup)
            value = _SYNONYMS.get(match[kind], match[kind]) if kind == "symbol" else match[kind]
            self.tokens.append(("symbol" if kind == "name" and value in ("and", "or", "not") else kind, value))
            position = match.end()
            if self.tokens[-3:] == [("symbol", "%"), ("name", "in"), ("symbol", "%")]:
                raise _Invalid("write x in [a, b] in place of R's %in%")
        self.tokens = [("end", ""), *reversed(self.tokens)]

    def accept(self, symbol: str) -> bool:
        return self.tokens[-1] == ("symbol", symbol) and bool(self.tokens.pop())

    def apply(self, kind: str, *operands: _Node) -> _Node:
        node = _Node(kind, "", operands, 1 + max(operand.depth for operand in operands))
        self.check_depth(node.depth)
        return node

    def check_depth(self, depth: int) -> None:
        if depth > DEEPEST_EXPRESSION:
            raise _Invalid(f"it is nested deeper than the limit of {DEEPEST_EXPRESSION}")

    def whole(self) -> _Node:
        tree = self.expression(0)
        if self.tokens[-1][0] != "end":
            if (extra := self.tokens[-1][1]) == ",":
                raise _Invalid("did not expect ','. Put a list in brackets, as in [a, b], and write 1.5 with a point")
            raise _Invalid(
                f"did not expect {extra!r}. Join conditions with `and` or `or`, and put a column name with spaces in "
                "backticks"
            )
        return tree

    def expression(self, floor: int) -> _Node:
        self.nesting += 1
        self.check_depth(self.nesting)
        left, compared = self.operand(), False
        while _BINDING.get(symbol := self.operator(), 0) > floor:
            del self.tokens[-len(symbol.split()) :]
            if compared and symbol in _TESTS:
                raise _Invalid("comparisons cannot be chained; write a < b and b < c")
            compared = symbol in _TESTS
            if symbol in ("in", "not in"):
                left = self.apply("in", left, *self.members())
                left = left if symbol == "in" else self.apply("not", left)
            else:
                left = self.apply(symbol, left, self.expression(6 if symbol == "**" else _BINDING[symbol]))
        self.nesting -= 1
        return left

    def operator(self) -> str:
        """The one that comes next, if any. `in` is one only after a value, so a column may have that name."""
        if self.tokens[-2:] == [("name", "in"), ("symbol", "not")]:
            return "not in"
        kind, value = self.tokens[-1]
        return value if kind == "symbol" or (kind, value) == ("name", "in") else ""

    def members(self) -> list[_Node]:
        if not self.accept("["):
            raise _Invalid("`in` takes a list in square brackets, as in x in [1, 2] or x in ['a', 'b']")
        members = self.separated()
        if not self.accept("]"):
            raise _Invalid("a list needs commas between its values, quotes around labels, and a closing ]")
        return members

    def separated(self) -> list[_Node]:
        nodes = [self.expression(0)]
        while self.accept(","):
            nodes.append(self.expression(0))
        return nodes

    def operand(self) -> _Node:
        if self.accept("not"):
            return self.apply("not", self.expression(3))
        if self.accept("-"):
            return self.apply("negative", self.expression(7))
        if self.accept("+"):
            return self.expression(7)
        if self.accept("("):
            return self.closed(self.expression(0))
        kind, value = self.tokens[-1]
        if kind == "end" and self.percent:
            raise _Invalid("% is the remainder of a division. For 10% more, multiply by 1.1")
        if kind in ("end", "symbol"):
            raise _Invalid(f"a value is missing before {value!r}" if value else "it ends too early")
        self.tokens.pop()
        if kind == "name" and self.accept("("):
            return self.call(value)
        if kind == "name" and value.lower() in ("true", "false"):
            return _Node("number", "1" if value.lower() == "true" else "0")
        return _Node("column" if kind == "name" else kind, value[1:-1] if kind == "text" else value)

    def call(self, name: str) -> _Node:
        known = [*_FUNCTIONS, *_EXTREMES, "fill"]
        if name not in known:
            raise _Invalid(f"there is no function '{name}'.{suggestion(name, known)} There are {', '.join(known)}")
        arguments = self.separated()
        if name == "fill" and len(arguments) != 2:
            raise _Invalid("fill takes a value and what to put where it is missing, as in fill(x, 0)")
        if (len(arguments) == 1) != (name in _FUNCTIONS):
            raise _Invalid(f"{name} takes {'one argument' if name in _FUNCTIONS else 'two or more arguments'}")
        return self.closed(self.apply(name, *arguments))

    def closed(self, node: _Node) -> _Node:
        if not self.accept(")"):
            raise _Invalid("a closing parenthesis is missing. Inside [ ] or { }, quote an expression that has a comma")
        return node


@lru_cache(maxsize=256)
def _parse(text: str) -> _Node:
    return _Parser(unicodedata.normalize("NFC", text)).whole()


class Expression:
    """The value of the config key `key`. `{alt}` in its names and strings stands for `alternative`.

    `aliases` gives the one name by which a column is known, for its other spellings.
    """

    def __init__(
        self, text: str, key: str, alternative: str | None = None, aliases: Mapping[str, str] | None = None
    ) -> None:
        self.text, self.key, self.alternative, self._aliases = text, key, alternative, aliases or {}
        try:
            self._tree = _parse(text)
        except _Invalid as error:
            raise self._fault(str(error)) from None
        if alternative is None and "{alt}" in text:
            raise self._fault("{alt} can only be used in attributes and availability")

    def __str__(self) -> str:
        return self._named(self.text)

    def _fault(self, message: str) -> InputError:
        return InputError(f"{self.key}: in `{self.text[:200]}`, {message}.")

    def _named(self, text: str) -> str:
        return text.replace("{alt}", self.alternative or "")

    def _value(self, node: _Node) -> str:
        """A column's name, or a text."""
        value = self._named(node.value)
        return self._aliases.get(value, value) if node.kind == "column" else value

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self._value(node) for node in self._tree.walk() if node.kind == "column"))

    @property
    def continuous(self) -> bool:
        """Whether it has no operator that could make it jump."""
        return not any(node.kind in (*_TESTS, "%") for node in self._tree.walk())

    @property
    def amounts(self) -> list[str]:
        return list(dict.fromkeys(map(self._value, self._tree.amounts())))

    @property
    def name(self) -> str:
        """Under which its values are shown to a frame's watcher."""
        return self.bare_column or str(self)

    @property
    def bare_column(self) -> str | None:
        """The column, if the expression is nothing else."""
        return self._value(self._tree) if self._tree.kind == "column" else None

    @property
    def factors(self) -> list[str]:
        """The columns that multiply some other column."""
        return [self._value(node) for node in self._tree.factors()] if len(self.columns) > 1 else []

    def factored(self, columns: Sequence[str]) -> tuple["Expression", "Expression"]:
        """The product of some of its `factors` alone, and what multiplies that."""
        alone, rest = copy.copy(self), copy.copy(self)
        nodes = [next(node for node in self._tree.factors() if self._value(node) == column) for column in columns]
        alone._tree = reduce(lambda left, right: _Node("*", "", (left, right)), nodes)
        rest._tree = reduce(lambda tree, node: tree.without(node), nodes, self._tree)
        return alone, rest

    @property
    def constants(self) -> list[float]:
        """The numbers that it spells out, without their signs."""
        return [float(node.value) for node in self._tree.walk() if node.kind == "number"]

    @property
    def sought_labels(self) -> list[tuple[str, str, str]]:
        """Each column that is tested for being equal or unequal to a quoted text, that text, and the test as typed."""
        tests = (node.operands for node in self._tree.walk() if node.kind in _EQUALITIES)
        sides = ({side.kind: side for side in (left, right)} for left, *others in tests for right in others)
        pairs = ((side["column"], side["text"]) for side in sides if set(side) == {"column", "text"})
        return [(self._value(column), self._value(text), text.value) for column, text in pairs]

    def numbers(self, frame: Frame, used: Array | None = None) -> Array:
        """[row]. Only the rows in the mask `used` have to be valid."""
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._evaluate(self._tree, frame, used), len(frame))
        if frame.watcher and not self.bare_column:
            frame.watcher(self.name, values, frame.rows, used)
        return values

    def _product(self, node: _Node, frame: Frame, used: Array | None) -> Any:
        """Where a test is false, what it multiplies does not apply, and may hold anything."""
        first, second = sorted(node.operands, key=lambda operand: operand.kind not in _LOGICAL)
        left = self._evaluate(first, frame, used)
        if first.kind in _LOGICAL:
            used = np.broadcast_to(left != 0, len(frame)) & (True if used is None else used)
        product = left * (right := self._evaluate(second, frame, used))
        return np.where((left == 0) | (right == 0), 0.0, product) if np.isnan(product).any() else product

    def _evaluate(self, node: _Node, frame: Frame, used: Array | None) -> Any:
        if node.kind == "number":
            return np.float64(float(node.value))
        if node.kind == "column":
            return frame.numbers(self._value(node), used)
        if node.kind == "text":
            if is_number(self._value(node)):
                return np.float64(self._value(node))
            raise self._fault("quoted text can only be compared with a column. Put a column's name in backticks")
        if node.kind == "in":
            return self._is_member(node, frame, used)
        if node.kind == "*":
            return self._product(node, frame, used)
        if node.kind in _COMPARISONS and self._compares_text(node, frame):
            return self._compare_text(node, frame, used)
        values = [self._evaluate(operand, frame, used) for operand in node.operands]
        if node.kind == "fill":
            return np.where(np.isnan(values[0]), values[1], values[0])
        if node.kind in _EXTREMES:
            return reduce(_EXTREMES[node.kind], values)
        if node.kind in _FUNCTIONS or node.kind == "negative":
            return _FUNCTIONS.get(node.kind, np.negative)(values[0])
        unknown = np.isnan(values[0]) | np.isnan(values[-1])
        if node.kind == "not":
            return np.where(unknown, np.nan, values[0] == 0)
        if node.kind == "and":
            return np.where((values[0] == 0) | (values[1] == 0), 0.0, np.where(unknown, np.nan, 1.0))
        if node.kind == "or":
            return np.where((abs(values[0]) > 0) | (abs(values[1]) > 0), 1.0, np.where(unknown, np.nan, 0.0))
        return np.where(unknown, np.nan, (_ARITHMETIC | _COMPARISONS)[node.kind](*values))

    def _is_member(self, node: _Node, frame: Frame, used: Array | None) -> Any:
        """As `x == a or x == b` is."""
        left, *members = node.operands
        if left.kind not in ("column", "text"):
            value, others = self._evaluate(left, frame, used), [self._evaluate(each, frame, used) for each in members]
            tests = [np.where(np.isnan(value) | np.isnan(other), np.nan, value == other) for other in others]
        else:
            if any(each.kind == "text" for each in members) and self._value(left) + CODES not in frame.columns:
                # In [1, 2, '3+'], the numbers are labels too.
                members = [_Node("text", each.value) if each.kind == "number" else each for each in members]
            tests = [self._evaluate(_Node("==", "", (left, each)), frame, used) for each in members]
        return np.where(reduce(np.fmax, tests) == 1, 1.0, reduce(np.maximum, tests))

    def _compares_text(self, node: _Node, frame: Frame) -> bool:
        if any(side.kind not in ("text", "column") for side in node.operands):
            return False
        texts = [self._value(side) for side in node.operands if side.kind == "text"]
        columns = [self._value(side) for side in node.operands if side.kind == "column"]
        if node.kind in ("==", "!="):
            return bool(texts) or any(map(frame.is_text, columns))
        # In alphabetical order 10 would come before 9.
        if texts or any(map(frame.holds_plain_numbers, columns)):
            return not all(map(is_number, texts))
        units = list(map(frame.unit, columns))
        if all(units) and units[0] != units[1]:
            raise self._fault(f"one column is in {units[0]} and the other in {units[1]}. Convert one, as in 1000 * x")
        return None in units

    def _compare_text(self, node: _Node, frame: Frame, used: Array | None) -> Array:
        """Equality ignores spaces, case and how a number is spelt. Order is alphabetical, as suits ISO dates."""
        sides = [
            frame.labels(self._value(side))
            if side.kind == "column"
            else Labels(np.zeros(len(frame), int), [self._value(side)])
            for side in node.operands
        ]
        forms = [[loose_form(level) for level in side.levels] for side in sides]
        for operand, other in zip(node.operands, forms[::-1]):
            name = self._value(operand)
            if operand.kind == "column" and frame.notations[name].bared and not frame.is_text(name):
                # '8 GB' still finds its rows once the column has been turned into numbers, as a what-if turns it.
                values = amounts_in(other).either.tolist() if not all(map(is_number, other)) else []
                other[: len(values)] = [form if np.isnan(x) else loose_form(repr(x)) for form, x in zip(other, values)]
        ranks = {form: rank for rank, form in enumerate(sorted({*forms[0], *forms[1]}))}
        if node.kind in _ORDERS and any(map(_ANY_DATE.match, ranks)):
            ranks |= dict.fromkeys(MISSING_MARKS, -1)
            for operand, side, each in zip(node.operands, sides, forms):
                odd = side.by_row((not _ISO_DATE.match(form) and form not in MISSING_MARKS for form in each), False)
                if (bad := odd & (True if used is None else used)).any():
                    advice = f"{side.levels[side.codes[bad][0]]!r}, but dates have to be written as in 2024-03-01"
                    if operand.kind == "text":
                        raise self._fault(f"there is {advice}")
                    raise frame.fault(bad, f"column '{self._value(operand)}' holds {advice} for `{self}`.")
        left, right = (side.by_row(map(ranks.get, each), -1) for side, each in zip(sides, forms))
        return np.where((left < 0) | (right < 0), np.nan, _COMPARISONS[node.kind](left, right))
