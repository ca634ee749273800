"""Every form of a survey gives the cases of the plain one."""

import numpy as np
import pytest

from hulacli.data.tables import grouping
from tests.data.reading import as_csv, changed, read, refusal
from tests.data.surveys import KEYS, MODEL, labelled, only, survey, ticked, widened, without_none

ROWS = survey()
LABELS, NONE, FIRST = labelled(ROWS), ROWS.concept == 4, ROWS.concept == 1
UNNUMBERED = {"alternative": None, "layout": "long"}
WIDE = widened(ROWS)
WIDE_KEYS = {"alternative": None, "choice": "chosen_{alt}"}
WIDE_MODEL = {"attributes": {"brand": "brand_{alt}", "price": "price_{alt}"}}
FLAGS = ["chosen_1", "chosen_2", "chosen_3", "chosen_4"]


def reading(rows, model=None, **keys):
    return read(rows, MODEL | (model or {}), **KEYS | keys)


def refused(rows, model=None, **keys):
    return refusal(rows, MODEL | (model or {}), **KEYS | keys)


def cases(found):
    """Their designs, choices and offers, in an order that no layout changes."""
    design = found.array("design", np.float32).reshape(found.cases, -1) + found.state["shift"]
    columns = [design.round(4), found.array("choice", np.uint8), found.array("available", "<u8")]
    return sorted(map(tuple, np.column_stack(columns)))


def by_hand(rows):
    """As it has to be written without `outside`."""
    dummies = {name: (rows.brand == name) * 1 for name in ("Elm", "Oak")}
    rows = rows.assign(**dummies, none=(rows.concept == 4) * 1, price=rows.price.fillna(0))
    return reading(rows, {"outside": None, "attributes": ["none", "Elm", "Oak", "price"], "base": BASE})


CLEAN = reading(ROWS)
BASE = str(ROWS[~NONE].groupby("concept").chosen.sum().idxmax())


def test_the_outside_alternative_has_no_attributes_and_the_only_intercept():
    assert CLEAN.names == ["intercept[4]", "brand=Elm", "brand=Oak", "price"] and not CLEAN.warnings
    assert cases(CLEAN) == cases(by_hand(ROWS))


def test_with_intercepts_the_outside_alternative_is_like_any_other():
    model = {"intercepts": True, "alternatives": [4, 1, 2, 3], "attributes": ["price"]}
    assert reading(ROWS, model) == reading(ROWS.fillna({"price": 0}), model | {"outside": None})


LONG_FORMS = {
    "dashes": (ROWS.astype({"price": object}).fillna("-"), {}),
    "words": (ROWS.astype({"price": object}).fillna("None of these"), {}),
    "NA": (ROWS.astype({"price": object}).fillna("NA"), {}),
    "zeros": (ROWS.fillna(0), {}),
    "junk": (ROWS.fillna({"brand": "Oak", "price": 99999}), {}),
    "units and dashes": (ROWS.assign(price=ROWS.price.map("${:.2f}".format).where(~NONE, "–")), {}),
    "no rows": (without_none(ROWS), {}),
    "unnumbered": (ROWS.drop(columns="concept"), UNNUMBERED),
    "unnumbered, interleaved": (ROWS.sort_values("concept").drop(columns="concept"), UNNUMBERED),
    "unnumbered, no rows": (without_none(ROWS).drop(columns="concept"), UNNUMBERED),
    "unnumbered, label": (LABELS.drop(columns="concept"), UNNUMBERED),
    "x": (ticked(ROWS), {}),
    "X and a space": (ticked(ROWS, " X ").fillna({"chosen": " "}), {}),
    "1 and blank": (ticked(ROWS, 1), {}),
    "tick and dash": (ticked(ROWS, "✓").fillna({"chosen": "-"}), {}),
    "Y and N": (ticked(ROWS, "Y").fillna({"chosen": "N"}), {}),
    "label": (LABELS, {}),
    "label, shuffled": (LABELS.sample(frac=1, random_state=1), {}),
    "label, no rows": (without_none(LABELS), {}),
    "label 0, no rows": (without_none(LABELS).replace({"chosen": {4: 0}}), {}),
    "label first": (only(LABELS, FIRST), {}),
    "label first, then 0": (only(LABELS, FIRST, 0), {}),
    "label first, no rows": (without_none(only(LABELS, FIRST)), {}),
    "label on its own row": (only(LABELS, ROWS.chosen == 1), {}),
}


@pytest.mark.parametrize("form", LONG_FORMS)
def test_long_forms(tmp_path, form):
    rows, keys = LONG_FORMS[form]
    found = reading(as_csv(tmp_path, rows), **keys)
    assert found == CLEAN and not found.warnings


@pytest.mark.parametrize(
    "rows",
    [ticked(ROWS), only(LABELS, LABELS.chosen != 4), only(ROWS, LABELS.chosen != 4)],
    ids=["x", "label", "flags"],
)
def test_an_empty_choice_is_the_outside_alternative_if_that_has_no_rows_and_says_so(rows):
    found = reading(without_none(rows))
    assert found == CLEAN and "nothing in 'chosen' is taken to have chosen '4'" in found.warnings


def test_many_batches_give_the_same_cases(monkeypatch):
    monkeypatch.setattr(grouping, "_BUCKET_ROWS", 64)
    monkeypatch.setattr("hulacli.data.cells.frames.BATCH_ROWS", 128)
    rows = without_none(only(LABELS, FIRST)).drop(columns="concept").astype({"task": "string"})
    rows = changed(rows, "task", 0, None)
    found = reading(rows, where="respondent > 12", **UNNUMBERED)
    assert cases(found) == cases(reading(ROWS[ROWS.respondent > 12]))


def test_zero_is_no_level_of_a_coded_category():
    codes = ROWS.assign(brand=ROWS.brand.map({"Ash": 1, "Elm": 2, "Oak": 3})).fillna(0)
    found = reading(codes, categorical=["brand"])
    assert found.names[1:3] == ["brand=2", "brand=3"] and found.arrays == CLEAN.arrays


@pytest.mark.parametrize("names", [["x", "y", "z", "None"], ["A", "B", "C", "I would not buy"], [1, 2, 3, 0]])
@pytest.mark.parametrize("where", [ROWS.concept > 0, FIRST])
def test_labels_that_look_like_flags(names, where):
    rows = LABELS.assign(**{key: LABELS[key].map(dict(enumerate(names, 1))) for key in ("concept", "chosen")})
    found = reading(only(rows, where), {"outside": names[3], "alternatives": names})
    assert found.arrays == reading(ROWS, {"alternatives": [1, 2, 3, 4]}).arrays


def test_two_alternatives_called_0_and_1():
    pairs = ROWS[ROWS.concept < 3].assign(concept=ROWS.concept - 1)
    pairs = pairs[pairs.groupby(["respondent", "task"]).chosen.transform("sum") == 1]
    model = {"outside": None, "alternatives": [0, 1]}
    assert reading(labelled(pairs), model) == reading(pairs, model)


def test_value_labels_say_what_other_codes_mean(tmp_path):
    rows = ROWS.assign(chosen=2 - ROWS.chosen, brand=ROWS.brand.fillna(""))
    rows.to_stata(tmp_path / "survey.dta", write_index=False, value_labels={"chosen": {1: "Yes", 2: "No"}})
    assert reading(tmp_path / "survey.dta") == CLEAN
    rows.assign(chosen=ROWS.chosen).to_stata(tmp_path / "survey.dta", value_labels={"concept": {4: "4: none"}})
    found = reading(tmp_path / "survey.dta")
    assert found.arrays == CLEAN.arrays and found.names[0] == "intercept[4: none]"


WIDE_FORMS = {
    "flags": (WIDE, {}),
    "no column for none": (WIDE.drop(columns="chosen_4"), {}),
    "x": (widened(ticked(ROWS)), {}),
    "true and false": (WIDE.astype(dict.fromkeys(FLAGS, bool)), {}),
    "its own label": (widened(only(LABELS, ROWS.chosen == 1)), {}),
    "junk for none": (WIDE.assign(brand_4="Pine", price_4="-"), {}),
    "label": (WIDE.assign(pick=WIDE[FLAGS].to_numpy().argmax(axis=1) + 1), {"choice": "pick"}),
}


@pytest.mark.parametrize("form", WIDE_FORMS)
def test_wide_forms(tmp_path, form):
    table, keys = WIDE_FORMS[form]
    found = reading(as_csv(tmp_path, table), WIDE_MODEL, **WIDE_KEYS | keys)
    assert (found.names, cases(found), found.warnings) == (CLEAN.names, cases(CLEAN), "")


def test_an_empty_wide_choice_is_the_outside_alternative_only_if_that_is_never_named():
    table = WIDE_FORMS["label"][0]
    found = reading(changed(table, "pick", table.pick == 4, None), WIDE_MODEL, alternative=None, choice="pick")
    assert cases(found) == cases(CLEAN) and "is taken to have chosen '4'" in found.warnings
    assert "is missing" in refused(changed(table, "pick", 0, None), WIDE_MODEL, alternative=None, choice="pick")


def test_flag_columns_go_by_name_or_by_code():
    model = {"alternatives": {1: "a", 2: "b", 3: "c"}, "outside": "none", "attributes": {"price": {"a": "price_1"}}}
    table = WIDE.drop(columns="chosen_4")
    found = reading(table, model, **WIDE_KEYS)
    assert found == reading(table.rename(columns={"chosen_2": "Chosen_B"}), model, **WIDE_KEYS)
    assert found.state["chosen"] == WIDE[FLAGS].sum().tolist()


def test_a_characteristic_is_not_read_from_the_outside_row():
    model = {"characteristics": ["age", "region"]}
    blank = changed(changed(ROWS, "age", NONE, None), "region", NONE, "-")
    assert reading(blank, model) == reading(ROWS, model) == reading(without_none(ROWS), model)


def test_an_outside_alternative_with_some_rows_is_on_offer_only_there():
    rows = ROWS[~NONE | (ROWS.chosen == 1) | (ROWS.task > 1)]
    assert cases(reading(rows)) == cases(by_hand(rows)) != cases(CLEAN)
    assert "Some cases have no row number 4" in reading(rows.drop(columns="concept"), **UNNUMBERED).warnings


def test_availability_applies_to_the_outside_alternative_only_by_name():
    offered = ~NONE | (ROWS.chosen == 1) | (ROWS.task > 1)
    assert reading(ROWS.assign(av=offered), {"available": {4: "av"}}).arrays == reading(ROWS[offered]).arrays
    assert "`av` is 0 for '4' in some cases" in refused(ROWS.assign(av=offered), {"available": "av"})
    assert not reading(ROWS.fillna(0), {"available": "price > 0"}).warnings


def test_an_attribute_given_to_the_outside_alternative_is_refused():
    assert "Remove its entry" in refused(ROWS, {"attributes": {"price": dict.fromkeys([1, 2, 3, 4], "price")}})


def test_an_outside_alternative_whose_attributes_matter_is_refused():
    rows = ROWS.assign(price=ROWS.price.fillna(100 - 20 * ROWS.chosen + ROWS.age / 10))
    assert "depends on its 'price'" in refused(rows) and reading(rows, as_is="price") == CLEAN


def test_dummies_for_every_brand_take_the_place_of_the_outside_intercept():
    rows = ROWS.assign(**{name: (ROWS.brand == name) * 1 for name in ("Ash", "Elm", "Oak")}).fillna({"price": 0})
    model = {"attributes": ["Ash", "Elm", "Oak", "price"], "alternatives": [1, 2, 3, 4]}
    found, undeclared = reading(without_none(rows), model), reading(rows, model | {"outside": None})
    assert found.names == model["attributes"] and found.arrays == undeclared.arrays
    assert found.state["scale"] == undeclared.state["scale"] and undeclared.state["blank"] == 3


FILTERED = {
    "unnumbered": (ROWS.drop(columns="concept"), UNNUMBERED),
    "no rows": (without_none(ROWS), {}),
    "x, no rows": (without_none(ticked(ROWS)), {}),
    "label": (LABELS, {}),
    "label first, no rows": (without_none(only(LABELS, FIRST)), {}),
}


@pytest.mark.parametrize("form", FILTERED)
@pytest.mark.parametrize("removed", [FIRST, ~NONE & (ROWS.task == ROWS.concept)], ids=["an alternative", "some rows"])
def test_a_filter_neither_renumbers_rows_nor_turns_a_removed_choice_into_none(form, removed):
    (rows, keys), drop = FILTERED[form], {"where": "keep", "missing": "drop"}
    found = reading(rows.assign(keep=~removed), **keys | drop)
    assert found == reading(ROWS.assign(keep=~removed), **drop) and found.dropped == ROWS.chosen[removed].sum()
    assert "data.where removed the chosen row" in refused(rows.assign(keep=~removed), where="keep", **keys)


@pytest.mark.parametrize("rows", [ticked(ROWS), only(LABELS, LABELS.chosen != 4)], ids=["x", "label"])
def test_a_missing_code_is_never_the_outside_alternative(rows):
    rows = without_none(changed(rows, "chosen", [0, 1, 2], -9)).astype({"chosen": "string"})
    found = reading(rows, missing_codes=[-9], missing="drop")
    assert found.dropped == 1 and cases(found) == cases(reading(ROWS[4:]))


RANKS = ROWS.assign(chosen=(ROWS.concept + ROWS.task) % 4 + 1)
QUANTITIES = ROWS.assign(chosen=ROWS.chosen * ROWS.task)


@pytest.mark.parametrize(
    ("rows", "model", "keys", "message"),
    [
        (RANKS, {}, {}, "has different values in column 'chosen'"),
        (QUANTITIES, {}, {}, "on a row that is not its first"),
        (changed(ROWS, "chosen", 5, 2), {}, {}, "row 6 (counting from 1): column 'chosen' holds '2'"),
        (changed(LABELS, "chosen", [0, 1, 2, 3], 7), {}, {}, "holds '7', which is not one of the alternatives"),
        (changed(LABELS, "chosen", [0, 1, 2, 3], 2).drop(1), {}, {}, "task 1 chose '2', but has no row for it"),
        (changed(ticked(ROWS), "chosen", [0, 1], "x"), {}, {}, "choices in column 'chosen'"),
        (changed(ticked(ROWS), "chosen", [0, 1, 2, 3], None), {}, {}, "the choice in column 'chosen' is missing"),
        (without_none(changed(ROWS, "chosen", [0, 1, 2], None)), {}, {}, "the choice in column 'chosen' is missing"),
        (without_none(changed(LABELS, "chosen", [0, 1, 2], None)), {}, {}, "the choice in column 'chosen' is missing"),
        (changed(ROWS, "chosen", [0, 1, 2, 3], 0), {}, {}, "task 1 has no choice"),
        (without_none(ROWS), {"outside": None}, {}, "as in model.outside: none"),
        (ROWS.fillna(0), {"outside": "none"}, {}, "model.outside: no training case chose 'none'"),
        (ROWS, {"base": 4}, {}, "it cannot be the base"),
        (ROWS, {}, {"layout": "wide"}, "`alternative` is for long data"),
        (ROWS, {}, {"choice": "chosen_{alt}"}, "is for wide data"),
        (ROWS, {}, UNNUMBERED | {"case": None}, "data.case: long data needs"),
        (WIDE.assign(chosen_1=1), WIDE_MODEL, WIDE_KEYS, "the case has 2 choices (chosen_1 is 1"),
        (changed(WIDE, FLAGS[0], 3, 5), WIDE_MODEL, WIDE_KEYS, "row 4 (counting from 1): chosen_1 is 5"),
        (WIDE.assign(chosen_4=0), WIDE_MODEL, WIDE_KEYS, "the case has no choice"),
        (WIDE, WIDE_MODEL, WIDE_KEYS | {"choice": "pick_{alt}"}, "is named like 'pick_{alt}'"),
        (WIDE.drop(columns="chosen_2"), WIDE_MODEL | {"alternatives": [1, 2, 3]}, WIDE_KEYS, "no column 'chosen_2'"),
    ],
)
def test_what_is_ambiguous_is_refused(rows, model, keys, message):
    assert message in refused(rows, model, **keys)


def test_the_outside_alternative_is_not_the_base_even_if_it_comes_first():
    assert reading(ROWS, {"alternatives": [4, 2, 1, 3]}).state["chosen"] == [
        ROWS.chosen[ROWS.concept == concept].sum() for concept in (2, 4, 1, 3)
    ]


def test_test_data_may_have_another_form():
    assert reading(ROWS, test=without_none(LABELS)) == reading(ROWS, test=ROWS)
