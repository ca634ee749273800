import numpy as np
import pandas as pd
import pytest

from hulacli.data import sources
from tests.data.reading import LONG, as_csv, changed, lengthened, purchases, read, refusal

TABLE = purchases()
WITHOUT = read(TABLE.drop([4, 8]))
RANDOM = np.random.default_rng(0)
MANY = purchases(2000)


@pytest.mark.parametrize(
    ("column", "cell", "code"),
    [("income", -99, -99), ("income", "-99.00", "-99"), ("income", "$99,999.00", 99999), ("income", 999.9, 999.9)]
    + [("income", " Don’t know", "don't know"), ("region", "REFUSED", "Refused"), ("region", "NA", "NA")]
    + [("region", 99, 99), ("brand", "9", 9)],
)
def test_a_code_is_missing_however_it_is_stored(tmp_path, column, cell, code):
    table = changed(TABLE, column, [4, 8], cell)
    table.to_excel(tmp_path / "book.xlsx", index=False)
    table.to_csv(tmp_path / "commas.csv", index=False, sep=";", decimal=",")
    for data in (table, as_csv(tmp_path, table), tmp_path / "book.xlsx", tmp_path / "commas.csv"):
        reading = read(data, missing_codes=[code], missing="drop")
        assert reading == WITHOUT and reading.dropped == 2 and not reading.warnings
    assert "rows 5 " in refusal(table, missing_codes=[code])


def test_a_code_in_single_precision():
    table = changed(TABLE, "income", [4, 8], 999.9).astype({"income": "float32"})
    assert read(table, missing_codes=[999.9], missing="drop") == read(table.drop([4, 8]))


def test_a_label_that_starts_with_a_code_is_a_label():
    table = TABLE.replace({"region": {"East": "99 Ranch"}})
    assert read(table, missing_codes=[99]) == read(table)


def test_ids_and_alternatives_keep_a_number_that_is_a_code(tmp_path):
    long = lengthened(TABLE).replace({"alt": {"A": 1, "B": 2, "C": 99}})
    for data in (long, as_csv(tmp_path, long.rename(columns=str.upper))):
        assert read(data, missing_codes=[99], missing="drop", **LONG) == read(long, **LONG)


@pytest.mark.parametrize("code", [99, "Refused"])
def test_a_labelled_code_is_missing_by_either_name_and_leaves_a_number(tmp_path, code):
    table = TABLE.assign(income=TABLE.id % 7)
    coded = table.assign(income=table.income.mask(table.index.isin([4, 8]), 99))
    coded.to_stata(tmp_path / "data.dta", version=118, value_labels={"income": {99: "Refused"}})
    assert read(tmp_path / "data.dta", missing_codes=[code], missing="drop") == read(table.drop([4, 8]))


def warnings(values, expression="x", **keys):
    return read(MANY.assign(x=values), {"characteristics": {"x": expression}}, **keys).warnings


def with_code(values, code, share=0.01):
    return np.where(np.arange(2000) >= 2000 * (1 - share), code, values)


SUSPECT = {
    "99999": with_code(RANDOM.lognormal(5, 1, 2000).round(2), 99999),
    "-99": with_code(RANDOM.lognormal(10, 1, 2000).round(), -99),
    "999": with_code(RANDOM.integers(18, 90, 2000), 999, 0.002),
    "99": with_code(RANDOM.integers(0, 2, 2000), 99, 0.3),
    "-9, 98, 99": with_code(with_code(with_code(RANDOM.integers(1, 8, 2000), 98, 0.03), 99, 0.02), -9),
    "1000000": with_code(RANDOM.normal(50, 10, 2000), 1e6),
}
ORDINARY = {
    "rare dummy": with_code(0, 1),
    "rare amount": with_code(0, 999),
    "effects coding": with_code(RANDOM.integers(0, 2, 2000), -1),
    "zero-inflated": with_code(0, RANDOM.lognormal(8, 1, 2000).round(-2), 0.05),
    "zero for none": with_code(RANDOM.integers(2010, 2020, 2000), 0),
    "price levels": RANDOM.choice([149, 199, 299, 999], 2000),
    "top-coded": RANDOM.lognormal(4, 1.5, 2000).clip(max=999),
    "once": with_code(RANDOM.normal(size=2000), 9999, 0.0005),
    "signed": RANDOM.normal(0, 40, 2000).round().clip(-99, 99),
} | {f"heavy tail {n}": np.repeat((100 * RANDOM.pareto(0.8, 200)).round(), 10) for n in range(8)}


@pytest.mark.parametrize("codes", SUSPECT)
def test_a_far_repeated_value_gets_a_warning_even_in_a_late_batch(monkeypatch, codes):
    monkeypatch.setattr(sources, "BATCH_ROWS", 256)
    found = warnings(SUSPECT[codes], "abs(x)")
    assert "column 'x'" in found and f"data.missing_codes: [{codes}]" in found
    assert "missing_codes" not in warnings(SUSPECT[codes], missing_codes=codes.split(", "), missing="drop")


@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_column_gets_none(kind):
    assert "missing_codes" not in warnings(ORDINARY[kind], "x + 0 * x")


def test_a_value_that_the_model_never_uses_or_names_gets_none():
    assert not warnings(SUSPECT["999"], where="x < 100") and not warnings(SUSPECT["999"], "x * (x != 999)")
    offered = (TABLE.id % 20 > 0) | (TABLE.brand == "C")
    table = TABLE.assign(av=offered, price_C=pd.Series(TABLE.price_C).where(offered, 9999))
    assert not read(table, {"available": {"C": "av"}}).warnings and "'price_C', 9999" in read(table).warnings
