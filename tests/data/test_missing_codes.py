import numpy as np
import pandas as pd
import pytest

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


def reading(values, expression="x", how=read, **keys):
    return how(MANY.assign(x=values), {"characteristics": {"x": expression}}, **keys)


def with_code(values, code, share=0.01):
    return np.where(np.arange(2000) >= 2000 * (1 - share), code, values)


SUSPECT = {
    "99999": with_code(RANDOM.lognormal(5, 1, 2000).round(2), 99999),
    "-99": with_code(RANDOM.lognormal(10, 1, 2000).round(), -99),
    "999": with_code(RANDOM.integers(18, 90, 2000), 999, 0.002),
    "99": with_code(RANDOM.integers(0, 2, 2000), 99, 0.3),
    "-9, 98, 99": with_code(with_code(with_code(RANDOM.integers(1, 8, 2000), 98, 0.03), 99, 0.02), -9),
    "9999": with_code(RANDOM.normal(size=2000), 9999, 0.0005),
}
ORDINARY = {
    "rare dummy": with_code(0, 1),
    "rare amount": with_code(0, 999),
    "effects coding": with_code(RANDOM.integers(0, 2, 2000), -1),
    "zero-inflated": with_code(0, RANDOM.lognormal(8, 1, 2000).round(-2), 0.05),
    "price levels": RANDOM.choice([149, 199, 299, 999], 2000),
    "top-coded": RANDOM.lognormal(4, 1.5, 2000).clip(max=999),
    "a common far level": with_code(RANDOM.integers(1, 4, 2000), 500, 0.2),
    "signed": RANDOM.normal(0, 40, 2000).round().clip(-99, 99),
} | {f"incomes {n}": np.repeat(RANDOM.lognormal(10, 1.5, 200).round(), 10) for n in range(8)}
PRICES = RANDOM.uniform(1, 4, 2000)
OUTLYING = {
    "a slipped point": (with_code(PRICES, 25.4, 0.0005), "x"),
    "several": (np.r_[PRICES[4:], 250, 310, 199, -400], "x"),
    "repeated": (with_code(PRICES, 1e6, 0.1), "x"),
    "zero for no year": (with_code(RANDOM.integers(2010, 2020, 2000), 0), "x"),
    "in a heavy tail": (with_code(RANDOM.lognormal(10, 1, 2000), 1e8, 0.001), "x / 1000"),
    "made by the expression": (with_code(PRICES, 0.001, 0.0005), "1 / x"),
}


@pytest.mark.parametrize("codes", SUSPECT)
def test_a_far_code_is_refused_even_in_a_late_batch(monkeypatch, codes):
    monkeypatch.setattr("hulacli.data.cells.frames.BATCH_ROWS", 256)
    found = reading(SUSPECT[codes], "min(x, 5000)", refusal)
    assert "column 'x'" in found and f"data.missing_codes: [{codes}]" in found
    assert reading(SUSPECT[codes], missing_codes=codes.split(", "), missing="drop").dropped


@pytest.mark.parametrize("kind", OUTLYING)
def test_a_few_far_values_are_refused(kind):
    assert "would outweigh them" in (found := reading(*OUTLYING[kind], refusal)) and "data.as_is: [x]" in found


@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_column_is_taken_and_scales_its_prior(kind):
    assert reading(ORDINARY[kind], "1 * x").state["scale"][-1] == pytest.approx(ORDINARY[kind].std(), rel=1e-4)


def test_a_log_tames_a_far_value():
    assert reading(OUTLYING["in a heavy tail"][0], "log(x)").cases == 2000


def test_a_far_value_that_is_real_does_not_scale_the_prior():
    found, clean = read(changed(MANY, "price_B", 0, 9999), as_is="price_B").state, read(MANY).state
    np.testing.assert_allclose(found["scale"], clean["scale"], rtol=0.01)
    np.testing.assert_allclose(found["centre"], clean["centre"], atol=0.01)


def test_a_value_that_the_model_never_uses_or_names_is_no_fault():
    assert reading(SUSPECT["999"], where="x < 100") and reading(SUSPECT["999"], "x * (x != 999)")
    offered = (TABLE.id % 20 > 0) | (TABLE.brand == "C")
    table = TABLE.assign(av=offered, price_C=pd.Series(TABLE.price_C).where(offered, 9999))
    assert read(table, {"available": {"C": "av"}}) and "'price_C' holds 9999" in refusal(table)


RANKS = TABLE.filter(like="price_").rank(axis=1).rename(columns=lambda name: name.replace("price", "rank"))
RANKED = {"choice": None, "rank": "rank_{alt}"}
ROLES = {
    "weight": (TABLE.assign(x=TABLE.id**0.5), {}, {"weight": "x"}),
    "count": (TABLE.assign(x=1), {}, {"count": "x"}),
    "availability": (TABLE.assign(x=1), {"available": {"A": "x"}}, {}),
    "filter": (TABLE.assign(x=TABLE.id % 9), {}, {"where": "abs(x) > 2"}),
    "category": (TABLE.assign(x=TABLE.id % 3), {"characteristics": ["x"]}, {"categorical": "x"}),
    "choice": (TABLE.assign(x=TABLE.brand), {"attributes": {}}, {"choice": "x"}),
    "points": (TABLE.join(RANKS).assign(x=RANKS.rank_A), {}, RANKED | {"rank": "x * 0 - rank_{alt}"}),
}


@pytest.mark.parametrize("code", [-99, 99999])
@pytest.mark.parametrize("role", ROLES)
def test_a_code_is_refused_in_every_role(role, code):
    table, model, keys = ROLES[role]
    found = refusal(changed(table, "x", 4, code), model, **keys)
    assert "missing_codes" in found or (role, code) == ("availability", -99)


@pytest.mark.parametrize("code", [0, -1, -99])
@pytest.mark.parametrize("unranked", [RANKS > 1, (RANKS > 2) & (TABLE.id < 9).to_numpy()[:, None]])
def test_a_code_for_the_unranked_is_not_first_place(code, unranked):
    table = TABLE.join(RANKS.mask(unranked, code))
    assert f"{code} would be first place" in refusal(table, **RANKED)
    assert read(table, **RANKED, missing_codes=code) == read(TABLE.join(RANKS.mask(unranked)), **RANKED)


def test_ranks_may_count_from_0_and_end_with_99():
    assert read(TABLE.join((RANKS - 1).replace(2, 99)), **RANKED) == read(TABLE.join(RANKS), **RANKED)


def test_columns_for_the_places_give_the_same_ranks():
    places = pd.DataFrame(np.array(list("ABC"))[RANKS.to_numpy().argsort()], columns=["first", "second", "third"])
    keys, model = RANKED | {"rank": ["first", "second"]}, {"alternatives": ["A", "B", "C"]}
    assert read(TABLE.join(places), model, **keys) == read(TABLE.join(RANKS), model, **RANKED)
    assert "in two places" in refusal(TABLE.join(places).assign(second="A"), model, **keys)
    assert "a place in the ranking is empty" in refusal(changed(TABLE.join(places), "first", 3, None), model, **keys)


@pytest.mark.parametrize(("no", "advice"), [(2, "`x == 1`"), (9, "missing_codes: [9]")])
def test_an_availability_has_to_say_no_with_0(no, advice):
    assert advice in refusal(TABLE.assign(x=np.where(TABLE.brand == "B", no, 1)), {"available": {"A": "x"}})


@pytest.mark.parametrize("code", [-99, 99999])
def test_a_code_is_not_a_person(code):
    table = changed(TABLE.assign(x=TABLE.id // 4), "x", [4, 80], code)
    assert "would be taken as one" in refusal(table, person="x") and read(table, person="x", as_is="x")


def test_weights_that_leave_one_case_get_the_blame():
    assert "data.weight is 0 for all the training cases but 1." in refusal(TABLE.assign(w=TABLE.id == 1), weight="w")
