"""`specific` and a number times a category give the cases of the model that is written out."""

import numpy as np
import pytest

from hulacli.errors import InputError
from tests.data.reading import LONG, as_csv, changed, lengthened, purchases, read, refusal

WIDE = purchases()
ROWS = lengthened(WIDE)
WIDE = WIDE.assign(code=WIDE.region.map({"East": 1, "Nörth West": 2, "South": 3}), kids=WIDE.id % 2)
PLAIN = {"alternatives": ["A", "B", "C"], "characteristics": []}


def model(**attributes):
    return PLAIN | {"attributes": attributes}


def interacted(*levels):
    return model(price="price_{alt}", **{level: f"price_{{alt}} * (region == '{level}')" for level in levels})


BY_REGION = read(WIDE, interacted("Nörth West", "South"))


def test_specific_gives_each_alternative_a_coefficient():
    found = read(WIDE, model(price="price_{alt}") | {"specific": ["price"]})
    assert found.names[2:] == ["price[A]", "price[B]", "price[C]"]
    assert found.arrays == read(WIDE, model(**{name: {name: f"price_{name}"} for name in "ABC"})).arrays
    assert found == read(ROWS, **LONG | {"model": model(price="price") | {"specific": "price"}})


def test_specific_skips_the_alternatives_that_lack_the_attribute():
    found = read(WIDE, model(price={"C": "price_C", "A": "price_A"}) | {"specific": ["price"], "base": "C"})
    assert found.names[2:] == ["price[A]", "price[C]"]
    found = read(
        WIDE, model(price="price_{alt}") | {"specific": ["price"], "outside": "B", "intercepts": False}, as_is="price_B"
    )
    assert found.names == ["intercept[B]", "price[A]", "price[C]"]


def test_a_specific_product_has_each_level_for_each_alternative():
    found = read(WIDE, model(slope={name: f"price_{name} * region" for name in "AB"}) | {"specific": ["slope"]})
    pairs = [(level, name) for name in "AB" for level in ("Nörth West", "South")]
    assert found.names[2:] == [f"slope={level}[{name}]" for level, name in pairs]
    by_hand = {name + level: {name: f"price_{name} * (region == '{level}')"} for level, name in pairs}
    assert found.arrays == read(WIDE, model(**by_hand)).arrays


@pytest.mark.parametrize("product", ["price_{alt} * region", "REGION * price_{alt}", "-2 * region * price_{alt} / -2"])
def test_a_number_times_a_category(tmp_path, product):
    found = read(as_csv(tmp_path, WIDE), model(price="price_{alt}", slope=product))
    assert found.names[2:] == ["price", "slope=Nörth West", "slope=South"] and found.arrays == BY_REGION.arrays


def test_a_product_in_long_data_is_named_after_itself():
    found = read(ROWS, **LONG | {"model": PLAIN | {"attributes": ["price", "price * region"]}})
    assert found.names[-1] == "price * region=South" and found.arrays == BY_REGION.arrays


def test_a_product_as_a_characteristic():
    found = read(WIDE, {"characteristics": {"x": "income * region"}})
    by_hand = {level: f"income * (region == '{level}')" for level in ("Nörth West", "South")}
    assert found.arrays == read(WIDE, {"characteristics": by_hand}).arrays and found.names[-1].startswith("x=South[")


def test_codes_are_levels_in_a_product_only_if_they_are_declared(tmp_path):
    product, number = (model(price="price_{alt}", slope=f"price_{{alt}} * {x}") for x in ("code", "(1 * code)"))
    found = read(WIDE, product, categorical=["code"])
    assert found.arrays == BY_REGION.arrays and "write `(1 * code)`" in found.warnings
    assert read(WIDE, number, categorical=["code"]) == read(WIDE, product) == read(WIDE.astype({"code": str}), product)
    table = WIDE.drop(columns="region")
    table.to_stata(tmp_path / "x.dta", write_index=False, value_labels={"code": {1: "e", 2: "n", 3: "s"}})
    assert "to multiply by its codes, write `(1 * code)`" in refusal(tmp_path / "x.dta", product)
    assert read(tmp_path / "x.dta", number) == read(WIDE, product)


SHOWN = ROWS.assign(size=np.random.default_rng(0).choice(["a", "b", "c"], len(ROWS)))
SHOWN = SHOWN.assign(kind=np.random.default_rng(1).choice(["x", "y", "z"], len(ROWS)))


def in_long(rows, attributes, **keys):
    return read(rows, **LONG | keys | {"model": PLAIN | {"attributes": attributes}})


@pytest.mark.parametrize("never", ["", "b:y", "a:z", "a:x"])
@pytest.mark.parametrize("listed", [["size", "kind"], ["kind"], []])
def test_a_product_of_categories_fits_each_pair_that_is_shown(never, listed):
    rows = SHOWN.assign(kind=SHOWN.kind.mask(SHOWN["size"] + ":" + SHOWN.kind == never, "x" if "y" in never else "y"))
    found = in_long(rows, [*listed, "size * kind"])
    by_hand = in_long(rows.assign(pair=rows["size"] + rows.kind), ["pair"])
    assert len(found.names) == len(by_hand.names) == 2 + 8 - bool(never)
    designs = [
        each.array("design", np.float32).reshape(240, -1)[:, :-1] + each.state["shift"][:-1]
        for each in (found, by_hand)
    ]
    columns = [each.reshape(240, -1, 2).transpose(0, 2, 1).reshape(480, -1) for each in designs]
    assert np.linalg.matrix_rank(np.hstack(columns), 1e-3) == 8 - bool(never)
    if len(listed) == 2 and not never:
        assert found.names[-4:] == [f"size * kind={pair}" for pair in ("b:y", "b:z", "c:y", "c:z")]


def test_a_pair_that_was_never_shown_is_not_predicted():
    rows = SHOWN.assign(kind=SHOWN.kind.mask(SHOWN["size"] + SHOWN.kind == "az", "y"))
    with pytest.raises(InputError, match="is 'a:z', a combination that the training data did not have"):
        in_long(rows, ["size", "kind", "size * kind"], test=SHOWN)


@pytest.mark.parametrize("cell", [None, "N/A", "not applicable", -99])
@pytest.mark.parametrize("product", ["(size == 'a') * price", "price * (size == 'a') / 1"])
def test_what_a_false_test_multiplies_does_not_apply(cell, product):
    rows = changed(SHOWN.assign(price=SHOWN.price.round(1)), "price", SHOWN["size"] != "a", cell)
    assert in_long(rows, {"x": product}) == in_long(changed(rows, "price", rows["size"] != "a", 0), {"x": "price"})


def test_nor_does_what_a_zero_multiplies_and_fill_says_so_outright():
    own = SHOWN["size"] == "a"
    rows = SHOWN.assign(own=own * 1, price=SHOWN.price.where(own), kind=SHOWN.kind.where(own, "N/A"))
    assert in_long(rows, {"x": "own * price"}) == in_long(rows, {"x": "fill(price, 0)"})
    assert in_long(rows, {"x": "own * price"}) == in_long(rows.fillna(0), {"x": "price"})
    assert in_long(rows, {"x": "own * kind"}) == in_long(rows.assign(kind=SHOWN.kind), {"x": "own * kind"})


@pytest.mark.parametrize("labels", [{0: "no", 1: "yes"}, {0: "0 GB", 1: "1 GB"}])
def test_a_flag_or_an_amount_in_a_product_is_a_number(labels):
    product = model(slope="price_{alt} * kids")
    assert read(WIDE.assign(kids=WIDE.kids.map(labels)), product) == read(WIDE, product, categorical=["kids"])


@pytest.mark.parametrize(
    ("table", "spec", "message"),
    [
        (WIDE, model(price="price_{alt}") | {"specific": ["prize"]}, "Did you mean 'price'"),
        (WIDE, {"specific": ["income"]}, "'income' is a characteristic"),
        (WIDE.assign(other=WIDE.region), model(x="region * other", y="region"), "too few of its combinations"),
        (WIDE, model(x={"A": "price_A * region", "B": "price_B"}), "`price_B` is a plain number"),
        (WIDE, model(x="price_{alt} / region"), "not a number"),
        (WIDE, model(x="price_{alt} * region + 1"), "not a number"),
        (changed(WIDE, "region", 4, None), model(x="price_{alt} * region"), "row 5 (counting from 1): `price_A * re"),
    ],
)
def test_refusals(table, spec, message):
    assert message in refusal(table, spec)
