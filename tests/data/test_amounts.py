"""Money, percentages, units and separated thousands give the numbers that they stand for."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hulacli.data.cells.amounts import amounts_in
from hulacli.data.formats import text as text_files
from tests.data.reading import LONG, as_csv, changed, lengthened, purchases, read, refusal

TABLE = purchases().assign(cost=np.random.default_rng(1).choice([-1250.5, 0, 12.25, 799, 1299, 1234567.5], 240))
WHOLE = TABLE.assign(cost=np.array([799, 1299, 2499])[TABLE.id % 3])
COST = {"characteristics": {"cost": "1 * cost"}}
BARE = {"characteristics": ["cost"]}
CLEAN = read(TABLE, COST)


def german(text):
    return text.translate(str.maketrans(".,", ",."))


def spelt(form, table=TABLE):
    return table.assign(cost=table.cost.map(form))


STYLES = {
    "commas": "{:,.2f}".format,
    "points": lambda x: german(f"{x:,.2f}"),
    "points, decimals where needed": lambda x: german(f"{x:,.10g}"),
    "spaces": lambda x: f"{x:,.2f}".replace(",", "\u202f").replace(".", ","),
    "dollars": "${:,.10g}".format,
    "accounting": lambda x: f"(${-x:,.2f})" if x < 0 else f" $ {x:,.2f} " if x else " $ -   ",
    "euros": lambda x: german(f"{x:,.10g}\xa0€"),
    "francs": lambda x: f"CHF {x:,.2f}".replace(",", "’"),
    "minutes": "{} min".format,
}
SAVERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "semicolons": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "workbook": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("style", STYLES)
def test_a_style_gives_the_clean_result_in_any_file(tmp_path, style, saver):
    SAVERS[saver](spelt(STYLES[style]), tmp_path / "data.xlsx")
    reading = read(tmp_path / "data.xlsx", COST)
    assert reading == CLEAN and not reading.warnings


CELLS = {
    -5: ["-$5", "$-5", "($5)", "$(5.00)", "(5)", "5-", "−5 €", "5,00- €", "-5,- €", "EUR -5", "(5 USD)", "5 €-"],
    5: ["+£5", "R$ 5,00", "US$5", "5 zł", "Rs.5", "5円", "$5/month", "5 € per day", "5 m2", "5°C", "5 km/h", "Fr. 5.–"],
    0.073: ["7.3%", "7,3 %", "%7,3", "7.3 percent", "7.3e0%"],
    1234567.5: ["12,34,567.5", "₹12,34,567.50", "1 234 567,5", "1'234'567.5", "1.234.567,50 kr", "1\xa0234\xa0567.5"],
    0.5: ["$.50", "0,500 €", "50%"],
}
NOT_NUMBERS = ["4+", "<5", "1-2", "Q1", "SKU 12", "50k", "$5m", "3 million", "1h 30min", "1,23,4", "12 34", "1.2.2024"]
NOT_NUMBERS += ["--5", "-(5)", "(5", "$5%", "12:30", "2024-01-31", "$", "", "1,234.567,8", "5 to 9"]


@pytest.mark.parametrize("value", CELLS)
def test_the_spellings_of_a_number(value):
    assert dict(zip(CELLS[value], amounts_in(CELLS[value]).either)) == dict.fromkeys(CELLS[value], value)


def test_what_is_not_one_number_is_not_read():
    assert np.array(NOT_NUMBERS)[amounts_in(NOT_NUMBERS).valid].tolist() == []


def test_percentages_are_shares_as_a_bare_covariate_too(tmp_path):
    table = TABLE.assign(cost=np.array([0, 0.073, 0.15])[TABLE.id % 3])
    assert read(as_csv(tmp_path, spelt({0: "0", 0.073: "7.3%", 0.15: "15 %"}, table)), BARE) == read(table, BARE)


@pytest.mark.parametrize("cells", [["1 hour", "2 Hours"], ["€1", "2 EUR"], ["$1", "2"]])
def test_one_unit_may_be_spelt_in_several_ways(cells):
    table = TABLE.assign(cost=TABLE.id % 2 + 1)
    assert read(spelt(dict(enumerate(cells, 1)), table), COST) == read(table, COST)


@pytest.mark.parametrize(
    ("early", "late", "cause"),
    [("${}", "{} €", "two currencies"), ("{} min", "{} h", "two units"), ("{} m", "{} ms", "two units")]
    + [("{}%", None, "among percentages"), (None, "{}%", "among percentages"), (None, "{} x", "the same unit")],
)
def test_a_mixture_is_refused_across_batches_and_files(tmp_path, monkeypatch, early, late, cause):
    monkeypatch.setattr("hulacli.data.cells.frames.BATCH_ROWS", 64)
    parts = [spelt(form.format if form else float, part) for form, part in [(early, WHOLE[:128]), (late, WHOLE[128:])]]
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"part-{number}")
    assert cause in (message := refusal(tmp_path, COST)) and "part-1, rows 1 " in message
    assert cause in (message := refusal(pd.concat(parts), COST)) and "rows 129 " in message


def test_rows_that_are_not_used_may_have_another_currency():
    table = changed(spelt("${:.2f}".format), "cost", 0, "5 €")
    assert read(table, COST, where="id > 1") == read(TABLE[1:], COST)


def test_alternatives_in_different_units_need_a_factor():
    table = TABLE.assign(price_A=TABLE.price_A.map("${:.4f}".format), price_B=TABLE.price_B.map("{:.4f} €".format))
    assert "model.attributes.price: the alternatives differ in their units" in refusal(table)
    assert read(table, as_is="price_A") == read(TABLE)
    converted = {"attributes": {"price": {"A": "price_A", "B": "2 * price_B", "C": "price_C"}}}
    assert read(table, converted).arrays == read(TABLE.assign(price_B=2 * TABLE.price_B)).arrays


@pytest.mark.parametrize(
    ("form", "decimal"),
    [
        ("{:,}".format, "."),
        ("{:,} €".format, "."),
        (lambda x: german(f"{x:,} €"), ","),
        (lambda x: german(f"${x:,}"), ","),
    ],
)
def test_a_lone_separator_needs_the_decimal_mark(tmp_path, form, decimal):
    table, model = spelt(form, WHOLE)[["brand", "cost"]], COST | {"attributes": {}}
    table.assign(share=0.25).to_excel(tmp_path / "book.xlsx", index=False)
    for data in (table, as_csv(tmp_path, table), tmp_path / "book.xlsx"):
        assert "data.decimal" in refusal(data, model)
        assert read(data, model, decimal=decimal) == read(WHOLE, model)


def test_other_columns_or_a_dollar_sign_show_that_a_separator_marks_thousands(tmp_path):
    assert read(as_csv(tmp_path, spelt("{:,}".format, WHOLE)), COST) == read(WHOLE, COST)
    assert read(spelt("${:,}".format, WHOLE), COST) == read(WHOLE, COST)
    assert "Both decimal marks" in refusal(tmp_path / "data.csv", COST, decimal=",")


def test_bare_points_follow_a_stated_decimal_comma_or_are_refused(tmp_path):
    table = spelt(lambda x: german(f"{x:,}"), WHOLE)
    assert read(table, COST, decimal=",") == read(WHOLE, COST)
    assert "Both decimal marks" in refusal(as_csv(tmp_path, table), COST, decimal=",")
    pq.write_table(pa.Table.from_pandas(pd.concat([table] * 300 + [changed(table, "cost", 0, "0.5")])), tmp_path / "p")
    assert "Both decimal marks" in refusal(tmp_path / "p", COST, decimal=",")
    assert read(changed(table, "cost", 0, "9,5"), COST, decimal=",") == read(changed(WHOLE, "cost", 0, 9.5), COST)


def test_each_file_has_its_own_decimal_mark(tmp_path):
    SAVERS["csv"](spelt("{:,} €".format, WHOLE[:100]), tmp_path / "1.csv")
    SAVERS["semicolons"](spelt(lambda x: german(f"{x:,} €"), WHOLE[100:]), tmp_path / "2.csv")
    assert read(tmp_path, COST) == read(WHOLE, COST)


@pytest.mark.parametrize("late", ["1.234,5", "1.234.567", "1,46"])
def test_points_that_were_read_as_fractions_are_not_left_beside_decimal_commas(tmp_path, monkeypatch, late):
    monkeypatch.setattr(text_files, "CHUNK_BYTES", 997)
    table = changed(TABLE.assign(cost=TABLE.id.map("1.{:03}".format)), "cost", 239, late)
    assert "but also numbers such as 1.234" in refusal(as_csv(tmp_path, table), COST)


def test_one_slip_does_not_turn_fractions_into_thousands():
    table = changed(TABLE.assign(cost=TABLE.id.map("1.{:03}".format)), "cost", 0, "1,46")
    assert "'1,46'" in refusal(table, COST)


def test_a_number_cell_of_a_workbook_is_never_taken_for_thousands(tmp_path):
    changed(spelt(lambda x: "2,5"), "cost", 0, 1.234).to_excel(tmp_path / "book.xlsx", index=False)
    assert "Both decimal marks" in refusal(tmp_path / "book.xlsx", COST)


def test_long_data_settles_a_separator_by_the_rows_of_other_alternatives():
    long = lengthened(TABLE)
    long["price"] = np.where(long.alt == "A", 1299, long.price.round(2))
    assert read(long.assign(price=long.price.map(lambda x: german(f"{x:,g} €"))), **LONG) == read(long, **LONG)


def test_a_few_labels_with_a_unit_stay_a_category_aloud():
    table = spelt({799: "8 GB", 1299: "16 GB", 2499: "32 GB"}, WHOLE)
    reading, declared = read(table, BARE), read(table, BARE, categorical="cost")
    assert reading.state["levels"] == {"cost": ["16 GB", "32 GB", "8 GB"]} and "`1 * cost`" in reading.warnings
    assert declared == reading and not declared.warnings
    assert read(table, where="cost == '8 GB'") == read(table, where="cost < 9") == read(TABLE[TABLE.id % 3 == 0])


def test_too_many_for_a_category_are_numbers():
    table = TABLE.assign(cost=TABLE.id)
    assert read(spelt("{} min".format, table), BARE) == read(table, BARE)


def test_a_declared_category_keeps_its_labels():
    labels = ["$1,299.00", "1.234", "15%", "2,5"]
    table = TABLE.assign(cost=np.array(labels)[TABLE.id % 4])
    assert read(table, BARE, categorical="cost").state["levels"] == {"cost": labels}


def test_a_label_with_a_unit_matches_no_plain_number():
    assert "never holds '8 GB'" in refusal(TABLE.assign(size=TABLE.id % 2 * 8), where="size != '8 GB'")


def test_many_amounts_are_a_category_only_if_the_config_says_so():
    table = TABLE.assign(cost=(TABLE.id % 12).map("{} min".format))
    assert "`1 * cost`" in refusal(table, BARE)
    assert len(read(table, BARE, categorical="cost").state["levels"]["cost"]) == 12


@pytest.mark.parametrize(
    ("low", "high"), [("$9", "$10"), ("9 km", "10 km"), ("3A", "four"), ("2024 Q1", "2024 Q2"), ("1", "$1.50")]
)
def test_two_columns_are_ordered_as_amounts_if_both_hold_some(low, high):
    table = TABLE.assign(a=np.where(TABLE.id % 2, low, high), b=high)
    assert read(table, where="a < b") == read(TABLE[TABLE.id % 2 == 1])


def test_amounts_in_two_units_have_no_order():
    assert "one column is in km and the other in m" in refusal(TABLE.assign(a="5 km", b="900 m"), where="a < b")
