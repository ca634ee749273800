import re

import numpy as np
import pandas as pd
import pytest

from hulacli.data.tables import sources
from hulacli.data.tables.holdout import Holdout
from hulacli.models.choice.inputs import moments, reading
from tests.data.reading import LONG, as_csv, changed, lengthened, purchases, read, refusal
from tests.support import simulate_choices

TABLE = purchases()
ABC = {"alternatives": ["A", "B", "C"]}
AVAILABLE = ABC | {"available": "av_{alt}"}
RANDOM = np.random.default_rng(3)
OFFERS = TABLE.assign(**{f"av_{name}": ((RANDOM.random(240) < 0.7) | (TABLE.brand == name)) * 1 for name in "ABC"})


@pytest.mark.parametrize(
    ("column", "value"),
    [("price_B", 0), ("price_B", -1), ("income", None), ("income", np.inf), ("income", "NA"), ("income", 1e300)]
    + [("region", ""), ("brand", None), ("brand", "NA")],
)
def test_a_missing_value_is_refused_or_dropped_and_counted(tmp_path, column, value):
    path, model = (
        as_csv(tmp_path, changed(TABLE, column, [4, 8], value)),
        ABC | {"attributes": {"p": "log(price_{alt})"}},
    )
    message = refusal(path, model)
    assert "data.csv, rows 5 (line 6), 9: " in message and column in message and "data.missing: drop" in message
    reading = read(path, model, missing="drop")
    assert reading.dropped == 2 and reading == read(TABLE.drop([4, 8]), model)


@pytest.mark.parametrize("cases", [240, 3000])
def test_a_stray_word_does_not_turn_numbers_into_a_category(tmp_path, monkeypatch, cases):
    monkeypatch.setattr("hulacli.data.cells.frames.BATCH_ROWS", 1024)
    table = changed(purchases(cases).assign(income=lambda t: t.id % 4), "income", slice(cases - 40, None), "4+")
    for data in (table, as_csv(tmp_path, table)):
        assert re.search(f"rows {cases - 39} .*'income' holds '4\\+'.*data.categorical", refusal(data, missing="drop"))
        assert read(data, categorical="income").state["levels"]["income"] == ["0", "1", "2", "3", "4+"]


def test_numbers_can_be_declared_a_category(tmp_path):
    path = as_csv(tmp_path, changed(TABLE.assign(region=TABLE.id % 3 * 5), "region", 0, "NA"))
    reading = read(path, categorical=["Region"], missing="drop")
    assert reading.state["levels"] == {"region": ["0", "5", "10"]} and reading.dropped == 1
    assert "no column 'regoin'" in refusal(path, categorical=["regoin"])


def test_labels_spelt_like_missing_values_are_labels_if_the_config_says_so(tmp_path):
    table = TABLE.replace({"brand": {"A": "NA", "B": "None"}, "region": {"East": "NA"}})
    path = as_csv(tmp_path, table.rename(columns={"price_A": "price_NA", "price_B": "price_None"}))
    assert 'set `data.missing_codes: ["NA"]`' in refusal(path)
    assert read(path, as_is="Region").arrays == read(TABLE).arrays


def test_letter_case_in_labels_is_merged_aloud_unless_the_config_tells_them_apart():
    first = TABLE.index[TABLE.region == "South"][0]
    table = changed(changed(TABLE, "brand", 0, TABLE.brand[0].lower()), "region", first, "SOUTH")
    reading = read(table)
    assert reading == read(TABLE) and "'South' and 'SOUTH'" in reading.warnings and "'brand'" in reading.warnings
    assert read(table, ABC | {"base": "b"}) == read(TABLE, ABC | {"base": "B"})
    cased = {"alternatives": {"bus": "A", "Bus": "B", "C": "C"}}
    table = TABLE.replace({"brand": {"A": "bus", "B": "Bus"}})
    assert read(table, cased) == read(TABLE, ABC)
    assert "'BUS', which is not one" in refusal(changed(table, "brand", 0, "BUS"), cased)


@pytest.mark.parametrize("cases", [12, 240, 3000])
def test_an_id_is_not_a_category(cases):
    table = purchases(cases).assign(region=lambda t: "customer " + t.id.astype(str))
    assert "'region'" in refusal(table) and "If it is an id" in refusal(table)
    assert "If it is an id" in refusal(lengthened(table), **LONG)


@pytest.mark.parametrize(
    ("table", "model", "keys", "message"),
    [
        (changed(TABLE, "brand", 2, "D"), ABC, {}, "row 3 (counting from 1): column 'brand' holds 'D', which is not"),
        (changed(OFFERS, f"av_{TABLE.brand[2]}", 2, 0), AVAILABLE, {}, f"'{TABLE.brand[2]}' is chosen, but `av_"),
        (OFFERS.assign(av_A=0, av_B=0, av_C=0), AVAILABLE, {}, "no alternative is available"),
        (OFFERS.replace({"av_A": {0: -1}}), AVAILABLE, {}, "`av_A` is negative"),
        (TABLE, {}, {"where": "income > 99"}, "leaves none of the 240 rows"),
        (TABLE, {}, {"where": "region == 'Suoth'"}, "Did you mean 'South'?"),
        (TABLE, {}, {"where": "brand == 'A'"}, "only one alternative (A)"),
        (TABLE.assign(income=None), {}, {"missing": "drop"}, "240 have a missing value"),
        (TABLE, {}, {"test": changed(TABLE, "region", 1, "Eats")}, "did not have. Did you mean 'East'?"),
        (TABLE.assign(region="East"), {}, {}, "region: constant"),
        (TABLE.rename(columns={"id": "p_A"}), {}, {"case": "p_A"}, "predictions have a column 'p_A'"),
    ],
)
def test_refusals(table, model, keys, message):
    assert message in refusal(table, model, **keys)


def test_a_misspelt_label_in_the_filter_is_reported():
    assert "never holds 'Suoth'. Did you mean 'South'?" in refusal(TABLE, where="region != 'Suoth'")
    assert read(TABLE, where="region != 'Suoth'", as_is="region") == read(TABLE)
    assert not read(TABLE, where="region != 'south '").warnings


@pytest.mark.parametrize("table", [TABLE.assign(av_A=1, av_B=1, av_C=1), OFFERS])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"attributes": {"flat": "income / 7"}}, "flat: constant after differencing"),
        ({"attributes": {"gap": {"A": "income", "B": "income + 0.1", "C": "income - 3"}}}, "gap: the same for each"),
        ({"characteristics": {"year": "2020.1"}}, "year[B], year[C]: constant"),
        ({"attributes": {"price": "price_{alt}", "cents": "100 * price_{alt} + income"}}, "apart: price, cents."),
        ({"characteristics": {"x": "income", "y": "2 * income"}}, "apart: x[B], x[C], y[B], y[C]."),
        ({"attributes": {"price": "price_{alt}", "own": {"C": "income"}}}, "apart: own, income[C]."),
    ],
)
def test_covariates_that_cannot_be_estimated_are_named(table, model, message):
    found = refusal(table, AVAILABLE | model)
    assert message in found.replace("intercept[B], ", "").replace("intercept[C], ", "")


def test_the_gram_matrix_equals_a_plain_loop(monkeypatch):
    found = []
    monkeypatch.setattr(moments, "check_rank", lambda gram, *rest: found.append(gram))
    read(OFFERS, AVAILABLE | {"intercepts": False, "characteristics": ["income", "id"]})
    expected = np.zeros((5, 5))
    for row in OFFERS.itertuples():
        regressors = np.c_[[row.price_A, row.price_B, row.price_C], np.kron([row.income, row.id], np.eye(3)[:, 1:])]
        regressors = regressors[np.array([row.av_A, row.av_B, row.av_C]) == 1]
        expected += (regressors - regressors.mean(axis=0)).T @ (regressors - regressors.mean(axis=0))
    np.testing.assert_allclose(found[0], expected, rtol=1e-5)


@pytest.mark.parametrize("table", [TABLE.assign(av_A=1, av_B=1, av_C=1), OFFERS])
def test_units_and_origins_do_not_change_the_standardised_design(table):
    def standardised(price, income, own):
        attributes = {"price": price, "own": {"C": own}}
        reading = read(table, AVAILABLE | {"attributes": attributes, "characteristics": {"income": income}})
        assert not reading.warnings
        design = reading.array("design", np.float32).reshape(240, -1)
        return design / np.repeat(reading.state["scale"], [2, 2, 1, 1])

    plain = standardised("price_{alt}", "income", "id % 5")
    np.testing.assert_allclose(standardised("1e-6 * price_{alt}", "1e7 * income", "id % 5 + 2019"), plain, atol=1e-5)
    np.testing.assert_allclose(standardised("price_{alt} + 1e7", "income + 2020", "id % 5 + 2e9"), plain, atol=1e-5)


def test_levels_that_no_case_needs_are_forgotten():
    table = changed(changed(TABLE, "region", [0, 1], ["Abroad", "Moon"]), "income", [0, 1], None)
    assert read(table, missing="drop") == read(TABLE[2:])
    colours = OFFERS.assign(**{f"colour_{name}": RANDOM.choice(["red", "blue"], 240) for name in "ABC"})
    model = AVAILABLE | {"attributes": {"colour": "colour_{alt}"}}
    assert read(changed(colours, "colour_B", colours.av_B == 0, "-"), model) == read(colours, model)


def test_a_level_of_held_out_cases_alone_is_never_the_reference():
    held = np.flatnonzero(Holdout(0.2, 0, 240).mask(np.arange(240)))
    reading = read(changed(TABLE, "region", held[0], "Abroad"), holdout=0.2)
    assert reading.state["levels"]["region"] == ["East", "Abroad", "Nörth West", "South"]
    assert reading.warnings.startswith("Only held-out cases have region=Abroad") and reading.cases == 192


CHEAPEST = TABLE.filter(like="price_").idxmin(axis=1).str[-1]
BIG = purchases(3000)
TWO_WAY = BIG.assign(brand=np.where(BIG.income + BIG.id / 900 > 2, "C", BIG.brand.replace("C", "A")))


@pytest.mark.parametrize(
    ("table", "model", "message"),
    [
        (TABLE.replace({"brand": {"C": "A"}}), ABC, "'C' is never chosen"),
        (changed(TABLE.replace({"brand": {"C": "A"}}), "brand", [1, 2], "C"), ABC, "'C' is chosen only 2 times"),
        (TABLE, {"attributes": {}}, "only the prior identifies Sigma"),
        (TABLE.assign(brand=CHEAPEST), {}, "ever has a lower price than the chosen one"),
        (TABLE.assign(income=(TABLE.brand == "B") * 2.5), {}, "'B' is chosen only when income is 2.5"),
        (TABLE.assign(income=(TABLE.brand != "B") * (TABLE.id % 2)), {}, "'B' is chosen only when income is 0,"),
        (TABLE[(TABLE.region != "East") | (TABLE.brand != "C")], {}, "region=East never chooses 'C'"),
        (TWO_WAY, ABC | {"characteristics": ["income", "id"]}, "combination of intercept[C], income[C], id[C] pre"),
    ],
)
def test_warnings(table, model, message):
    assert message in read(table, model).warnings


def test_one_case_outside_the_sample_is_enough_to_end_a_separation():
    exception = TWO_WAY.index[(TWO_WAY.income + TWO_WAY.id / 900 > 2.5) & (TWO_WAY.id % 3 == 2) & (TWO_WAY.id < 1400)]
    table = changed(TWO_WAY, "brand", exception[:2], ["A", "B"])
    assert not read(table, ABC | {"characteristics": ["income", "id"]}).warnings


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"attributes": {"price": "log(price_{alt}"}}, "model.attributes.price: in `log(price_{alt}`, a closing"),
        ({"characteristics": ["incme"]}, "no column 'incme'. Did you mean 'income'?"),
        ({"characteristics": {"x": "price_{alt}"}}, "{alt} can only be used in attributes"),
        (ABC | {"attributes": {"price": {"D": "price_A"}}}, "model.attributes.price: 'D' is not one of"),
        (ABC | {"attributes": {"price": "cost_{alt}"}}, "no column 'cost_A'"),
        (ABC | {"attributes": {"chain": "price_{alt}"}}, "chain would stand for two things"),
        (ABC | {"attributes": {"income[B]": "price_{alt}"}}, "income[B] would stand for two things"),
        (ABC | {"attributes": {"sigma[B,C]": "price_{alt}"}}, "sigma[B,C] would stand for two things"),
        ({"alternatives": ["o", "a", "a,b", "b,c", "c"], "attributes": {}}, "sigma[a,b,c] would stand for two"),
        ({"attributes": {"income": "price_{alt}"}}, "both an attribute and a characteristic"),
        ({"alternatives": {1: "A", 2: "B"}, "available": {1: "id", "A": "id"}}, "'A' is given twice"),
        ({"alternatives": [f"a{k}" for k in range(1001)]}, "the limit is 1,000"),
        ({"alternatives": [f"a{k}" for k in range(900)], "covariance": {"factors": 3}}, "the limit is 4,000"),
        ({"alternatives": list("abcdefghijk"), "attributes": {f"x{k}": "id" for k in range(401)}}, "limit is 4,000"),
    ],
)
def test_mistakes_in_the_model_are_found_before_any_row_is_read(monkeypatch, model, message):
    monkeypatch.setattr(sources.Source, "frames", None)
    assert message in refusal(TABLE, model)


def test_limits_that_depend_on_the_data_come_before_the_store(monkeypatch):
    monkeypatch.setattr(reading, "StoreWriter", None)
    table = simulate_choices(3000, 12).assign(region=pd.Series(np.arange(3000) % 400).map("r{}".format), id=range(3000))
    assert "more than 1,000 different values" in refusal(table, choice="id")
    assert "the limit is 4,000" in refusal(table)


def test_a_compared_column_is_watched_for_slips():
    gaps = TABLE.assign(region=TABLE["region"].where(TABLE.index % 3 > 0, "NA"))
    assert "holds 'NA', which" in refusal(gaps, {"characteristics": {"south": "region == 'South'"}})
    assert not read(gaps, {"characteristics": {"south": "region == 'South'"}}, where="region != 'NA'").warnings
    either = {"characteristics": {"either": "region == 'East' or region == 'Suoth'"}}
    assert "model.characteristics.either: column 'region' never holds 'Suoth'" in refusal(TABLE, either)


def test_a_test_with_alt_need_not_hold_for_every_alternative():
    table = TABLE.assign(last=np.array(["A", "B"])[TABLE.id % 2])
    assert "habit" in read(table, {"attributes": {"habit": "last == '{alt}'"}}).names


def test_dummies_that_repeat_the_intercepts_are_told_so():
    found = refusal(TABLE, {"alternatives": ["A", "B", "C"], "attributes": {"asc": {"C": "1"}}})
    assert "the intercepts already stand for it (intercept[C])" in found and "model.intercepts: false" in found


def test_a_key_that_is_indented_too_far_is_not_taken_for_a_covariate():
    assert "indent it" in refusal(TABLE, {"attributes": {"price": "price_{alt}", "available": "price_{alt} < 9"}})
