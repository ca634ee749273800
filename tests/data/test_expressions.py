import ast
import math

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hulacli.data.cells.frames import Frame
from hulacli.data.covariates.expressions import Expression
from hulacli.errors import InputError
from tests.data.reading import purchases, refusal

COLUMNS = {
    "a": [1.5, -2.0, 0.0, 3.0],
    "b": [2.0, 0.5, -1.0, 3.0],
    "gap": [1.0, 0.0, None, None],
    "price.skw": [1, 2, 3, 4],
    "in": ["1.0", "2", "3+", None],
    "my cost (€)": ["10", "9", " 1e1 ", "NA"],
    "city": ["Köln", " köln", "Bonn", None],
    "day": ["2024-01-31", "2024-02-01T00:00:00", "2024-02-01 08:00", "NA"],
}
FRAME = Frame({name: pa.array(values) for name, values in COLUMNS.items()}, np.arange(1, 5), str, typed=False)
SEEDED = settings(max_examples=300, derandomize=True, deadline=None, database=None)
NAN = np.nan


def value(text):
    return Expression(text, "key").numbers(FRAME)


def _arithmetic(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from(["+", " - ", "*", " / ", " % ", "**"]), inner).map("".join),
        st.tuples(st.sampled_from(["-{}", "+{}", "({})", "abs({})", "log({})", "exp({})", "sqrt({})"]), inner).map(
            lambda pair: pair[0].format(pair[1])
        ),
        st.tuples(st.sampled_from(["min", "max"]), inner, inner).map(lambda parts: "{}({}, {})".format(*parts)),
    )


SUMS = st.recursive(st.sampled_from(["a", "b", "2.", ".5", "3e0"]), _arithmetic, max_leaves=6)
CONDITIONS = st.recursive(
    st.tuples(SUMS, st.sampled_from(["<", "<=", ">", ">=", "==", "!="]), SUMS).map(" ".join)
    | st.tuples(SUMS, st.sampled_from(["in", "not in"]), SUMS, SUMS).map(lambda x: "{} {} [{}, {}]".format(*x)),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" and ", " or "]), inner).map("".join),
        inner.map("not {}".format),
        inner.map("({})".format),
    ),
    max_leaves=4,
)


def by_python(text, row):
    """Python's own grammar and arithmetic, or None if any step has no finite value."""
    names = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "a": COLUMNS["a"][row], "b": COLUMNS["b"][row]}
    steps = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.BinOp | ast.Call)]
    try:
        with np.errstate(all="ignore"):
            results = [eval(ast.unparse(step), names) for step in steps] + [eval(text, names)]
    except (ArithmeticError, TypeError):
        return None
    return None if any(isinstance(x, complex) or not math.isfinite(x) for x in results) else float(results[-1])


@SEEDED
@given(st.one_of(SUMS, CONDITIONS))
def test_expressions_mean_what_they_mean_in_python(text):
    for row, found in enumerate(value(text)):
        if (expected := by_python(text, row)) is not None:
            assert found == pytest.approx(expected, rel=1e-9, abs=1e-12)


PIECES = [
    *"ab()+-*/%^<>=!,.'\"`{}[] 1e_\\\n٣",
    "city",
    "'Bonn'",
    "log",
    "min",
    " and ",
    " not ",
    " in [",
    "&",
    "|",
    "==",
    "{alt}",
    "1e999",
]


@SEEDED
@given(st.one_of(st.lists(st.sampled_from(PIECES), max_size=9).map("".join), st.text(max_size=9)))
def test_any_text_gives_numbers_or_an_input_error(text):
    try:
        expression = Expression(text, "key", "a")
        if set(expression.columns) <= set(COLUMNS):
            assert expression.numbers(FRAME).shape == (4,)
    except InputError as error:
        assert "key: in `" in str(error) or "column '" in str(error)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("price.skw ^ 2", [1, 4, 9, 16]),
        ("`my cost (€)` > '9.5'", [1, 0, 1, NAN]),
        ("`my cost (€)` == '10.0'", [1, 0, 1, 0]),
        ("city == 'KÖLN'", [1, 1, 0, NAN]),
        ("day <= '2024-02-01'", [1, 1, 0, NAN]),
        ("gap + 1", [2, 1, NAN, NAN]),
        ("gap ** 0", [1, 1, NAN, NAN]),
        ("not gap", [0, 1, NAN, NAN]),
        ("a != 0 and gap", [1, 0, 0, NAN]),
        ("a != 0 or gap", [1, 1, NAN, 1]),
        ("true + log1p(0)", [1, 1, 1, 1]),
        ("a > 1 & b < 3", [1, 0, 0, 0]),
        ("a < 0 | a > 1 & b > 2", [0, 1, 0, 1]),
        ("a > 1 && b < 3 || a == 0", [1, 0, 1, 0]),
        ("a in [-2, 1.5]", [1, 1, 0, 0]),
        ("a + 1 not in [1, b + 1]", [1, 1, 0, 0]),
        ("not a in [0] & b > 0", [1, 1, 0, 1]),
        ("gap in [1, 7]", [1, 0, NAN, NAN]),
        ("2 * gap not in [2]", [0, 1, NAN, NAN]),
        ("a in [gap, 3]", [0, 0, NAN, 1]),
        ("city in ['KÖLN', 'Ulm']", [1, 1, 0, NAN]),
        ("city not in ['Bonn']", [1, 1, 0, NAN]),
        ("'Bonn' in [city]", [0, 0, 1, NAN]),
        ("in in [1, '3+']", [1, 0, 1, NAN]),
        ("price.skw == '2 GB'", [0, 0, 0, 0]),
        ("a in [" + "7, " * 500 + "3]", [0, 0, 0, 1]),
    ],
    ids=lambda each: str(each)[:30],
)
def test_values(text, expected):
    np.testing.assert_array_equal(value(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1", "Compare with =="),
        ("a in (1, 2)", "square brackets"),
        ("a %in% c(1, 2)", "x in [a, b]"),
        ("a in [1, 2", "closing ]"),
        ("a in []", "a value is missing"),
        ("a in [1] == 1", "cannot be chained"),
        ("city in [1, 2]", "holds 'Köln', not a number"),
        ("0 < a < 2", "cannot be chained"),
        ("__import__('os')", "no function '__import__'"),
        ("lg(a)", "Did you mean 'log'?"),
        ("min(a)", "two or more"),
        ("city + 1", "holds 'Köln', not a number"),
        ("day < 2024-02-01", "in quotes"),
        ("day < '01/02/2024'", "as in 2024-03-01"),
        ("(" * 101 + "a" + ")" * 101, "limit of 100"),
        ("-" * 5000 + "a", "limit of 100"),
        ("a" + "+a" * 4000, "limit of 100"),
        ("min(a" + ",a" * 6000 + ")", "limit of 10,000"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError) as caught:
        value(text)
    assert message in str(caught.value)


def test_a_listed_label_that_is_never_found_is_reported():
    found = refusal(purchases(), where="region not in ['Suoth', 'east']")
    assert "never holds 'Suoth'. Did you mean 'South'?" in found and "'east'" not in found
