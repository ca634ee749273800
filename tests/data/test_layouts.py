import uuid

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hulacli.data.tables import grouping
from hulacli.data.tables.holdout import Holdout
from tests.data.reading import LONG, changed, lengthened, purchases, read, refusal
from tests.support import simulate_choices

WIDE = purchases()
ROWS = lengthened(WIDE)


def with_availability(wide, random, share):
    names = [column.removeprefix("price_") for column in wide if column.startswith("price_")]
    return wide.assign(**{f"av_{name}": (random.random(len(wide)) < share) | (wide.brand == name) for name in names})


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 10**6),
    st.integers(2, 6),
    st.sampled_from([0.5, 0.8, 1]),
    st.sampled_from([0, 0.3]),
    st.sampled_from([1e9, -7.0, np.nan, np.inf, "-"]),
    st.booleans(),
)
def test_wide_and_long_data_give_the_same_store(seed, count, share, holdout, junk, absent_rows):
    random = np.random.default_rng(seed)
    wide = simulate_choices(150, count, seed).assign(region=random.choice(["x", "y"], 150), id=np.arange(150) * 3 - 40)
    wide = with_availability(wide, random, share)
    long = lengthened(wide)
    long["av"] = [row[f"av_{row['alt']}"] for row in long.to_dict("records")]
    long = (long[long.av] if absent_rows else changed(long, "price", ~long.av, junk)).sample(frac=1, random_state=seed)
    names = sorted(long.alt.unique())
    for name in names:
        wide = changed(wide, f"price_{name}", ~wide[f"av_{name}"], junk)
    model = {"alternatives": names, "base": random.choice(names).item()}
    keys = LONG | {"model": model | LONG["model"] | ({} if absent_rows else {"available": "av"})}
    assert read(long, holdout=holdout, **keys) == read(wide, model | {"available": "av_{alt}"}, holdout=holdout)


def test_the_store_holds_the_differences_from_the_base():
    reading = read(ROWS, **LONG | {"model": LONG["model"] | {"alternatives": ["A", "B", "C"], "base": "B"}})
    expected = [WIDE.price_A - WIDE.price_B, WIDE.price_C - WIDE.price_B, 1 + 0 * WIDE.id, WIDE.income]
    expected += [WIDE.region == "Nörth West", WIDE.region == "South"]
    stored = reading.array("design", np.float32).reshape(len(WIDE), -1) + reading.state["shift"]
    np.testing.assert_allclose(stored, np.transpose(expected), atol=1e-6)
    assert reading.array("choice", np.uint8).tolist() == WIDE.brand.map({"B": 0, "A": 1, "C": 2}).tolist()


IDS = {
    "float": float,
    "text": lambda number: f"trip {number}",
    "padded": lambda number: f"{number:05}",
    "uuid": lambda number: uuid.UUID(int=number),
    "beyond a float": lambda number: 2**60 + number,
    "beyond int64": lambda number: 2**63 + number,
    "time": lambda number: pd.Timestamp("2024-01-01") + pd.Timedelta(minutes=number),
}


def case_rows(reading):
    design = reading.array("design", np.float32).reshape(reading.cases, -1)
    return sorted(map(tuple, np.c_[design, reading.array("choice", np.uint8)]))


@pytest.mark.parametrize("kind", IDS)
def test_any_kind_of_id_in_any_order(kind):
    rows = ROWS.assign(id=[IDS[kind](number) for number in ROWS.id])
    reading = read(rows, **LONG)
    assert read(rows.sample(frac=1, random_state=1), **LONG) == reading
    assert case_rows(reading) == case_rows(read(WIDE))


def test_cases_split_across_files_batches_and_buckets(tmp_path, monkeypatch):
    clean = read(WIDE)
    monkeypatch.setattr(grouping, "_BUCKET_ROWS", 100)
    monkeypatch.setattr("hulacli.data.cells.frames.BATCH_ROWS", 64)
    ROWS[ROWS.alt == "A"].astype({"chosen": bool}).to_parquet(tmp_path / "a.parquet")
    ROWS[ROWS.alt == "B"].astype({"id": float}).to_parquet(tmp_path / "b.parquet")
    ROWS[ROWS.alt == "C"][::-1].replace({"chosen": {0: "No", 1: "yes"}}).to_csv(tmp_path / "c.csv")
    reading = read(tmp_path, **LONG)
    assert reading.arrays["in", "choice"] == clean.arrays["in", "choice"]
    stored = [each.array("design", np.float32).reshape(240, -1) + each.state["shift"] for each in (reading, clean)]
    np.testing.assert_allclose(*stored, atol=1e-6)


def test_data_sorted_by_choice_holds_the_same_cases():
    reading = read(WIDE.sort_values("brand"))
    assert case_rows(reading) == case_rows(read(WIDE)) and not reading.warnings


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (changed(ROWS, "chosen", [3, 4, 5], 0), "rows 4 (counting from 1), 5, 6: id 2 has no choice"),
        (changed(ROWS, "chosen", [3, 4, 5], [1, 1, 0]), "id 2 has 2 choices"),
        (pd.concat([ROWS, ROWS[4:5]]), "rows 5 (counting from 1), 721: id 2 has more than one row for 'B'"),
        (changed(ROWS, "chosen", 3, 2), "row 4 (counting from 1): column 'chosen' holds '2'"),
        (ROWS.assign(chosen=ROWS.alt), "remove data.alternative"),
        (changed(ROWS, "id", 3, None), "the id in column 'id' is missing"),
        (changed(ROWS, "alt", 3, " "), "column 'alt' is empty"),
        (changed(ROWS, "income", 4, 9.5), "income is 9.5"),
        (ROWS.assign(id=1), "Check that data.case identifies one choice"),
        (pd.concat([ROWS, ROWS]).assign(id=1), "puts 1,440 rows in 1 cases"),
    ],
)
def test_a_malformed_case_is_refused(rows, message):
    assert message in refusal(rows, **LONG)


@pytest.mark.parametrize("column", ["price", "chosen", "income", "weight"])
def test_dropping_takes_the_whole_case(column):
    row = ROWS.index[(ROWS.id == 2) & (ROWS.chosen == 0)][0]
    reading = read(changed(ROWS.assign(weight=1), column, row, None), missing="drop", where="weight > 0", **LONG)
    assert reading.dropped == 1 and reading == read(WIDE[WIDE.id != 2])


@pytest.mark.parametrize("cases", [1, 2, 17, 1000])
def test_a_holdout_has_exactly_its_share(cases):
    assert Holdout(0.3, 5, cases).mask(np.arange(cases)).sum() == round(0.3 * cases)


def test_filtering_out_an_alternative_drops_those_who_chose_it_only_when_asked():
    assert "`data.missing: drop` leaves such cases out" in refusal(ROWS, where="alt != 'C'", **LONG)
    reading = read(ROWS, where="alt != 'C'", missing="drop", **LONG)
    assert reading.dropped == (WIDE.brand == "C").sum() and reading == read(WIDE[WIDE.brand != "C"])
