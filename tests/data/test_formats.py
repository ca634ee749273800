import json
import os
import threading
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest
import yaml

from hulacli.data.formats.columnar import ParquetFile, plain
from hulacli.data.tables.sources import Source
from tests.data.reading import MODEL, changed, purchases, read, refusal
from tests.support import hula

TABLE = purchases()
ARROW = pa.Table.from_pandas(TABLE)
CLEAN = read(TABLE)
SINGLE = TABLE.astype(dict.fromkeys(["price_A", "price_B", "price_C", "income"], "float32"))
CODED = {"alternatives": {1: "A", 2: "B", 3: "C"}}
LISTED = read(TABLE, {"alternatives": ["A", "B", "C"]})
CODES = TABLE.brand.map({"A": 1, "B": 2, "C": 3})


def write_stream(path):
    with pa.ipc.new_stream(str(path), ARROW.schema) as writer:
        writer.write_table(ARROW, 50)


def write_empty_groups(path):
    with pq.ParquetWriter(path, ARROW.schema) as writer:
        for piece in (ARROW[:0], ARROW[:100], ARROW[:0], ARROW[100:]):
            writer.write_table(piece)


def write_workbook(path, notes=("Read me",)):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame({name: ["a", "b"] for name in notes}).to_excel(book, sheet_name="Notes", index=False)
        TABLE.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Purchases"


WRITERS = {
    "parquet": lambda path: pq.write_table(ARROW, path, row_group_size=7),
    "empty row groups": write_empty_groups,
    "dictionaries": lambda path: TABLE.astype({"brand": "category", "region": "category"}).to_parquet(path),
    "decimals": lambda path: TABLE.assign(income=[Decimal(f"{x:.3f}") + 0 for x in TABLE.income]).to_parquet(path),
    "numbers as text": lambda path: TABLE.astype({"income": str, "price_A": str}).to_parquet(path),
    "unused lists": lambda path: TABLE.assign(tags=[[1]] * len(TABLE)).iloc[:, ::-1].to_parquet(path),
    "feather": lambda path: feather.write_feather(ARROW.select(range(6, -1, -1)), path, chunksize=64),
    "stream": write_stream,
    "excel": write_workbook,
    "stata 114": lambda path: TABLE.to_stata(path, version=114),
    "float32": lambda path: SINGLE.to_parquet(path),
    "float32, feather": lambda path: SINGLE.to_feather(path),
    "float32, stata": lambda path: SINGLE.to_stata(path, version=118),
    "stata 118": lambda path: TABLE.astype({"brand": "category", "region": "category"}).to_stata(path, version=118),
}


@pytest.mark.parametrize("way", WRITERS)
def test_a_format_gives_the_clean_result_whatever_its_name(tmp_path, way):
    WRITERS[way](tmp_path / "data")
    reading = read(tmp_path / "data")
    assert reading == CLEAN
    assert "cp1252, which gives 'Nörth West'" in reading.warnings if way == "stata 114" else not reading.warnings


@pytest.mark.parametrize("way", ["parquet", "feather", "stream", "excel", "stata 114", "stata 118"])
@pytest.mark.parametrize("share", [0.003, 0.5, 0.9])
def test_a_truncated_file_is_refused(tmp_path, way, share):
    path = tmp_path / "data"
    WRITERS[way](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert f"Cannot read {path}: it is truncated or corrupt" in refusal(path)


@pytest.mark.parametrize("way", ["parquet", "stream", "gzip"])
def test_standard_input(tmp_path, way):
    (WRITERS.get(way) or (lambda path: TABLE.to_csv(path, compression="gzip")))(tmp_path / "data")
    config = {"data": {"path": "-", "choice": "brand"}, "model": MODEL | {"alternatives": ["A", "B", "C"]}}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    result = hula("fit", tmp_path / "config.yaml", "--dry-run", "--json", stdin=(tmp_path / "data").read_bytes())
    facts = json.loads(result.stdout)
    assert facts["model"]["shares"] == pytest.approx(TABLE.brand.value_counts(normalize=True).to_dict())
    assert facts["parameters"][: len(LISTED.names)] == LISTED.names


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_named_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[TABLE.to_csv().encode()], daemon=True).start()
    assert read(tmp_path / "pipe") == CLEAN


@pytest.mark.parametrize("kind", ["int8", "uint16", "uint64", "float32", "float64", "str", "category", "Int64"])
def test_codes_in_any_type(kind):
    assert read(TABLE.assign(brand=CODES.astype(kind)), CODED) == LISTED


def test_codes_spelt_in_several_ways_are_one_alternative():
    mixed = [[code, float(code), str(code), f" {code}.00"][row % 4] for row, code in enumerate(CODES)]
    table = TABLE.assign(brand=pd.Series(mixed, dtype=object))
    assert read(table, CODED) == LISTED
    numbered = read(table.rename(columns={"price_A": "price_1", "price_B": "price_2", "price_C": "price_3"}))
    assert numbered.arrays == CLEAN.arrays and not numbered.warnings


def test_booleans_are_numbers_and_yes_is_a_level(tmp_path):
    rich, model = TABLE.income > 0, {"characteristics": ["rich"]}
    numbers = read(TABLE.assign(rich=rich * 1), model)
    assert read(TABLE.assign(rich=rich), model) == numbers
    TABLE.assign(rich=rich.map({True: "TRUE", False: "false"})).to_csv(tmp_path / "a.csv")
    assert read(tmp_path / "a.csv", model) == numbers
    TABLE.assign(rich=rich.map({True: "yes", False: "no"})).to_csv(tmp_path / "b.csv")
    assert read(tmp_path / "b.csv", model).names[-1].startswith("rich=yes[")


def test_stata_value_labels_answer_to_codes_and_to_labels(tmp_path):
    path = tmp_path / "data.dta"
    labels = {"brand": {1: "Acme", 2: "Best", 3: "Cheap"}}
    TABLE.assign(brand=CODES).to_stata(path, version=118, value_labels=labels)
    assert read(path, CODED) == LISTED
    assert read(path, {"alternatives": {"Acme": "A", "Best": "B", "Cheap": "C"}}) == LISTED
    kept = {"alternatives": {1: "A", 2: "B"}}
    assert read(path, kept, where="brand != 3") == read(path, kept, where="brand != 'Cheap'")
    assert read(path, kept, where="brand != 3").cases == (CODES != 3).sum()


def test_a_choice_between_sheets_is_not_silent(tmp_path):
    write_workbook(tmp_path / "book.xlsx", notes=("brand", "meaning"))
    assert read(tmp_path / "book.xlsx", sheet="data") == CLEAN
    assert "one of Notes, Data" in refusal(tmp_path / "book.xlsx", sheet="Sheet1")
    assert "Set data.sheet to one of Notes, Data" in refusal(tmp_path / "book.xlsx")


def test_an_error_in_a_workbook_gives_the_sheet_row(tmp_path):
    changed(TABLE, "income", 9, "#DIV").to_excel(tmp_path / "book.xlsx", index=False, startrow=3)
    assert "row 10 (sheet row 14): column 'income' holds '#DIV'" in refusal(tmp_path / "book.xlsx")


def test_hive_partitions(tmp_path):
    table, folder = TABLE.assign(year=2020 + TABLE.id % 2).sort_values(["region", "year"]), tmp_path / "sales [new]"
    table.to_parquet(folder, partition_cols=["region", "year"], index=False)
    for name in ("_SUCCESS", ".part.crc", "README.txt", "_temporary/0/part.parquet"):
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_text("not data")
    model = {"characteristics": ["region", "year"]}
    assert read(folder, model) == read(folder / "**" / "*.parquet", model) == read(table, model)
    before = Source(str(folder)).fingerprint()
    (folder / "region=East" / "year=2021").rename(folder / "region=East" / "year=2022")
    assert Source(str(folder)).fingerprint() != before


def test_parts_may_differ_in_order_type_and_format(tmp_path):
    table = TABLE.assign(brand=CODES)
    table[:50].to_parquet(tmp_path / "part-1")
    table[50:90].iloc[:, ::-1].astype({"brand": float}).rename(columns=str.upper).to_parquet(tmp_path / "part-2")
    table[90:90].to_parquet(tmp_path / "part-3")
    table[90:].assign(extra=1).to_csv(tmp_path / "part-10", sep=";", decimal=",")
    assert read(tmp_path, CODED) == LISTED
    changed(table[50:90], "income", 52, None).to_parquet(tmp_path / "part-2")
    assert "part-2, row 3 (counting from 1): `income` is missing" in refusal(tmp_path, CODED)
    table.drop(columns="income").to_parquet(tmp_path / "part-2")
    assert "part-2 has no column 'income'" in refusal(tmp_path, CODED)


def test_data_frames():
    mixed = TABLE.assign(income=pd.Series([str(x) if i % 2 else x for i, x in enumerate(TABLE.income)], dtype=object))
    assert read(mixed.assign(bin=pd.cut(TABLE.income, 3), junk=[{}, 1] * 120)) == CLEAN
    assert read(TABLE.set_index(["region", "id"])) == read(ARROW) == read(TABLE.convert_dtypes()) == CLEAN
    assert read(TABLE.rename(columns={"id": 0})) == CLEAN
    sizes = TABLE.assign(region=pd.Categorical(np.array([10, 2, 1])[TABLE.id % 3]))
    assert read(sizes).state["levels"] == {"region": ["1", "2", "10"]}
    assert "this list is not" in refusal([1, 2])


def test_dates_compare_alike_as_text_dates_and_timestamps():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(TABLE.id - 1, "D")
    for stored in (days, days.dt.date, days.dt.strftime("%Y-%m-%d"), days.dt.tz_localize("Asia/Tokyo")):
        assert read(TABLE.assign(day=stored), where="day <= '2024-04-09'") == read(TABLE[:100])
    assert "'01/01/2024'" in refusal(TABLE.assign(day=days.dt.strftime("%d/%m/%Y")), where="day <= '2024-04-09'")


def test_a_used_column_of_lists_or_a_missing_file_is_named(tmp_path):
    pq.write_table(ARROW.set_column(4, "income", pa.array([[1]] * len(TABLE))), tmp_path / "data.parquet")
    assert "column 'income' has the type list" in refusal(tmp_path / "data.parquet")
    assert "Did you mean 'data.parquet'?" in refusal(tmp_path / "dta.parquet")


def test_batches_shrink_as_columns_grow(tmp_path):
    names = [f"x{i}" for i in range(600)]
    pq.write_table(pa.table(dict.fromkeys(names, np.zeros(5000, np.int8))), tmp_path / "wide.parquet")
    assert [len(frame) for frame in Source(str(tmp_path / "wide.parquet")).frames(names)] == [2048, 2048, 904]


def test_narrow_floats_are_the_decimals_that_were_typed():
    random = np.random.default_rng(0)
    typed = [float(f"{x}e{power}") for x, power in zip(random.integers(-(10**6), 10**6, 5000), [*range(-12, 13)] * 200)]
    typed += [0.0, 1.234567, 16_777_215.0, 20_240_116.0, np.inf, None]
    assert plain(pa.array(typed, pa.float32()), "x").to_pylist() == typed
    assert plain(pa.array(np.float16([1.99, 0.1])), "x").to_pylist() == [1.99, 0.1]
    anything = random.integers(0, 2**31 - 2**23, 5000).astype(np.int32).view(np.float32)
    np.testing.assert_array_equal(plain(pa.array(anything), "x").to_numpy().astype(np.float32), anything)
    ages = TABLE.assign(age=np.float32([0.99, 1.99, 2.99])[TABLE.id % 3])
    assert read(ages, where="age <= 1.99").cases == 160
    coded = changed(SINGLE, "income", 4, 99_999_999_999).astype({"income": "float32"})
    assert read(coded, missing_codes=[99_999_999_999], missing="drop") == read(TABLE.drop(4))


@pytest.mark.parametrize(
    ("kind", "log"),
    [("Delta", "_delta_log/0.json"), ("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
def test_a_table_that_keeps_replaced_rows_is_refused(tmp_path, kind, log):
    for path in (tmp_path / log, tmp_path / "data" / "old.parquet", tmp_path / "data" / "new.parquet"):
        path.parent.mkdir(exist_ok=True)
        TABLE.to_parquet(path)
    for path in (tmp_path, tmp_path / "data", tmp_path / "**" / "*.parquet"):
        assert f"is a table of {kind}" in refusal(path)
    assert read(tmp_path / "data" / "new.parquet") == CLEAN


def test_a_stream_that_ends_between_two_batches_is_refused(tmp_path):
    write_stream(path := tmp_path / "data")
    path.write_bytes(path.read_bytes()[:-8])
    assert "no end marker" in refusal(path)


@pytest.mark.parametrize("error", [KeyError("x"), pa.ArrowNotImplementedError("codec"), OSError(5, "Input/output")])
def test_a_reader_that_fails_does_not_blame_the_file(tmp_path, monkeypatch, error):
    def failing(*arguments):
        raise error

    monkeypatch.setattr(ParquetFile, "batches", failing)
    WRITERS["parquet"](tmp_path / "data")
    assert "corrupt" not in (message := refusal(tmp_path / "data")) and error.args[-1] in message
