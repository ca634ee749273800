"""The files of SPSS, SAS and R, and JSON Lines."""

import gzip
import json
import struct
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import yaml

from hulacli.data.formats import json_lines, spss_sas
from hulacli.data.tables.sources import Source
from tests.data.reading import LONG, MODEL, changed, lengthened, purchases, read, refusal
from tests.support import hula

TABLE = purchases().replace({"region": {"Nörth West": "North"}})
CLEAN = read(TABLE)
ACCENTED = purchases()
CODES = TABLE.brand.map({"A": 1, "B": 2, "C": 3})
BRANDS = {1: "A", 2: "B", 3: "C"}
FACTORS = TABLE.astype({"brand": "category", "region": "category"})
LINES = TABLE.to_json(orient="records", lines=True)
RECORDS = TABLE.to_dict("records")


def write_lines(path, records):
    path.write_text("\n".join(map(json.dumps, records)))
    return path


WRITERS = {
    "sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "sav, compressed": lambda path: pyreadstat.write_sav(TABLE, path, row_compress=True),
    "zsav": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    "por": lambda path: pyreadstat.write_por(TABLE.rename(columns=str.upper), path),
    "xpt 5": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=5),
    "xpt 8": lambda path: pyreadstat.write_xport(TABLE, path),
    "rds": lambda path: rdata.write_rds(path, TABLE),
    "rds, factors": lambda path: rdata.write_rds(path, FACTORS, compression="xz"),
    "rds, text": lambda path: rdata.write_rds(path, FACTORS, file_format="ascii", compression=None),
    "rda": lambda path: rdata.write_rda(path, {"note": "text", "d": FACTORS}, compression="bzip2", format_version=2),
    "jsonl": lambda path: path.write_text(LINES),
    "jsonl, gzip": lambda path: path.write_bytes(gzip.compress(LINES.replace("\n", "\r\n\r\n").encode("utf-16"))),
}


@pytest.mark.parametrize("way", WRITERS)
def test_a_format_gives_the_clean_result_whatever_its_name(tmp_path, monkeypatch, way):
    monkeypatch.setattr(spss_sas, "BATCH_CELLS", 480)
    monkeypatch.setattr(json_lines, "CHUNK_BYTES", 4000)
    WRITERS[way](tmp_path / "data")
    reading = read(tmp_path / "data")
    assert reading == CLEAN and not reading.warnings


@pytest.mark.parametrize("way", WRITERS)
def test_a_truncated_file_is_refused(tmp_path, way):
    WRITERS[way](path := tmp_path / "data")
    path.write_bytes(path.read_bytes()[: int(0.7 * path.stat().st_size) | 1])
    assert "truncated or corrupt" in (message := refusal(path)) or "cut short" in message


@pytest.mark.parametrize("way", ["zsav", "rds", "jsonl, gzip"])
def test_standard_input(tmp_path, way):
    WRITERS[way](tmp_path / "data")
    (tmp_path / "config.yaml").write_text(yaml.safe_dump({"data": {"path": "-", "choice": "brand"}, "model": MODEL}))
    result = hula("fit", tmp_path / "config.yaml", "--dry-run", "--json", stdin=(tmp_path / "data").read_bytes())
    assert json.loads(result.stdout)["model"]["shares"] == pytest.approx(dict(TABLE.brand.value_counts(normalize=True)))


@pytest.mark.parametrize(("way", "library"), [("sav", "pyreadstat"), ("rds", "rdata")])
def test_an_absent_library_is_named(tmp_path, monkeypatch, way, library):
    WRITERS[way](tmp_path / "data")
    monkeypatch.setitem(sys.modules, library, None)
    assert f"`pip install {library}`" in refusal(tmp_path / "data")


def test_value_labels_and_factors_answer_to_codes_and_to_labels(tmp_path):
    labels = {"brand": BRANDS, "region": {region[0]: region for region in set(ACCENTED.region)}}
    coded = ACCENTED.assign(brand=CODES, region=ACCENTED.region.str[0])
    pyreadstat.write_sav(coded, tmp_path / "data.sav", variable_value_labels=labels)
    rdata.write_rds(tmp_path / "data.rds", ACCENTED.astype({"brand": "category"}))
    for path in (tmp_path / "data.sav", tmp_path / "data.rds"):
        assert read(path) == read(ACCENTED)
        assert read(path, {"alternatives": BRANDS}) == read(ACCENTED, {"alternatives": ["A", "B", "C"]})
        assert read(path, where="brand in [1, 'B']") == read(ACCENTED, where="brand != 'C'")


def test_value_labels_that_look_like_other_numbers_are_not_fitted_by_their_codes(tmp_path):
    labels = {"income": {1: "10%", 2: "25%"}}
    pyreadstat.write_sav(TABLE.assign(income=TABLE.id % 2 + 1), tmp_path / "data", variable_value_labels=labels)
    for expression in ("income", "log(income)"):
        assert "would be fitted by its codes" in refusal(tmp_path / "data", {"characteristics": {"x": expression}})
    recoded = {"characteristics": {"income": "(income == 1) + 2 * (income == 2)", "region": "region"}}
    assert read(tmp_path / "data", recoded) == read(tmp_path / "data", as_is="income")
    assert read(tmp_path / "data", categorical="income").state["levels"]["income"] == ["10%", "25%"]


@pytest.mark.parametrize("flags", [["0", "1"], ["no", "yes"]])
def test_a_factor_of_numbers_or_answers_is_not_read_by_its_codes(tmp_path, flags):
    long = lengthened(TABLE)
    columns = {"chosen": [flags[flag] for flag in long.chosen], "price": list(map(str, long.price))}
    factors = {name: pd.Categorical(cells, pd.Index(sorted(set(cells)), object)) for name, cells in columns.items()}
    rdata.write_rds(tmp_path / "data", long.assign(**factors).astype({"alt": object}))
    assert read(tmp_path / "data", **LONG) == read(long, **LONG)


def test_the_missing_values_that_spss_declares(tmp_path):
    table = changed(changed(TABLE.assign(income=TABLE.id % 7), "income", [4, 8], [-9, 98]), "region", 9, "dk")
    missing = {"income": [-9, {"lo": 97, "hi": 99}], "region": ["dk"]}
    labels = {"income": {-9: "Not asked", 98: "Refused"}}
    path = tmp_path / "data"
    pyreadstat.write_sav(table.astype({"income": float}), path, missing_ranges=missing, variable_value_labels=labels)
    assert read(path, missing="drop") == read(table.drop([4, 8, 9]).astype({"income": float}))


def test_the_tagged_missing_values_of_stata_and_sas(tmp_path):
    table = changed(TABLE, "income", [4, 8], 4096.0).astype({"income": float})
    pyreadstat.write_dta(changed(TABLE, "income", [4, 8], "a"), tmp_path / "dta", missing_user_values={"income": ["a"]})
    pyreadstat.write_xport(table, tmp_path / "xpt")
    (tmp_path / "xpt").write_bytes((tmp_path / "xpt").read_bytes().replace(b"\x44\x10" + bytes(6), b"A" + bytes(7)))
    for name in ("dta", "xpt"):
        assert read(tmp_path / name, missing="drop") == read(TABLE.drop([4, 8]))


def serialised(value, attributes=None):
    """R's serialisation of a list of floats, of text, or of what this returned; rdata cannot write attributes."""
    if isinstance(value, str):
        return struct.pack(">ii", 0x8009, len(value.encode())) + value.encode()
    kind, cell = {float: (14, struct.Struct(">d").pack), str: (16, serialised), bytes: (19, bytes)}[type(value[0])]
    pairs = [struct.pack(">ii", 0x402, 1) + serialised(key) + each for key, each in (attributes or {}).items()]
    head = struct.pack(">ii", kind + 0x200 * bool(pairs), len(value))
    return head + b"".join([*map(cell, value), *pairs]) + struct.pack(">i", 254) * bool(pairs)


def test_the_classes_of_r_columns(tmp_path):
    def classed(values, name, **attributes):
        return serialised([float(value) for value in values], {"class": serialised([name])} | attributes)

    labels = serialised([1.0, 2.0, 3.0, 9.0], {"names": serialised(["A", "B", "C", "Refused"])})
    columns = {name: serialised(TABLE[name].tolist()) for name in TABLE.columns[1:-1]} | {
        "brand": classed(CODES.mask(CODES.index == 4, 9), "haven_labelled", labels=labels, na_values=serialised([9.0])),
        "id": classed(TABLE.id.to_numpy().view(float), "integer64"),
        "day": classed(19722 + TABLE.id, "Date"),
        "time": classed((19722 + TABLE.id) * 86400 - 9 * 3600, "POSIXct", tzone=serialised(["Asia/Tokyo"])),
        "tags": serialised([serialised(["a"])] * len(TABLE)),
    }
    frame = serialised([*columns.values()], {"names": serialised([*columns]), "class": serialised(["data.frame"])})
    (path := tmp_path / "data").write_bytes(b"X\n" + struct.pack(">iii", 2, 0x40202, 0x20300) + frame)
    for where in ("id <= 100", "day <= '2024-04-09'", "time < '2024-04-10'"):
        assert read(path, where=where, missing="drop") == read(TABLE[:100].drop(4))
    assert "column 'tags' is a list" in refusal(path, where="tags > 0")


def cells(path, name):
    return [cell for frame in Source(str(path)).frames([name]) for cell in frame.columns[name].to_pylist()]


def save_r(path, **columns):
    frame = serialised([*columns.values()], {"names": serialised([*columns]), "class": serialised(["data.frame"])})
    path.write_bytes(b"X\n" + struct.pack(">iiii", 3, 0x40202, 0x30500, 5) + b"UTF-8" + frame)
    return path


def test_the_compact_vectors_of_r(tmp_path):
    def integers(*values):
        return struct.pack(f">ii{len(values)}i", 13, len(values), *values)

    def compact(name, state):
        pair, symbol, end = (struct.pack(">i", kind) for kind in (2, 1, 254))
        kind = pair + symbol + serialised(name) + pair + symbol + serialised("base") + pair + integers(13) + end
        return struct.pack(">i", 238) + kind + state + end

    def as_character(numbers):
        return compact("deferred_string", struct.pack(">i", 2) + numbers + integers(0))

    path = save_r(
        tmp_path / "data",
        down=compact("compact_intseq", serialised([3.0, 3.0, -1.0])),
        reals=as_character(serialised([0.1 + 0.2, np.nan, 1e5])),
        whole=as_character(integers(100_000, -(2**31), 7)),
        never=serialised([np.inf] * 3, {"class": serialised(["Date"])}),
    )
    assert cells(path, "down") == [3, 2, 1]
    assert cells(path, "reals") == ["0.3", None, "1e+05"]
    assert cells(path, "whole") == ["100000", None, "7"]


def save_labelled(path, kind, codes, labels):
    table = TABLE.assign(income=codes.astype(float))
    if kind == "haven":
        named = serialised(list(map(float, labels)), {"names": serialised([*labels.values()])})
        income = serialised(table.income.tolist(), {"class": serialised(["haven_labelled"]), "labels": named})
        save_r(path, **{name: serialised(table[name].tolist()) for name in table.columns[:-1]} | {"income": income})
    elif kind == "sav":
        pyreadstat.write_sav(table, path, variable_value_labels={"income": labels})
    else:
        table.to_stata(path, version=118, value_labels={"income": labels})
    return path


@pytest.mark.parametrize("kind", ["dta", "sav", "haven"])
def test_labels_that_are_empty_shared_or_unused(tmp_path, kind):
    codes = TABLE.id % 4 + 1
    for labels, levels in [
        ({1: "Low", 2: "", 3: " ", 4: "High"}, ["Low", "code 2", "code 3", "High"]),
        ({1: "Low", 2: "Other", 3: "other ", 4: "Other"}, ["Low", "Other (2)", "other (3)", "Other (4)"]),
        ({99: "Refused"}, [1, 2, 3, 4]),
    ]:
        path = save_labelled(tmp_path / "data", kind, codes, labels)
        assert read(path) == read(TABLE.assign(income=np.array(levels)[codes - 1]))


def test_a_label_on_a_missing_value_of_stata_makes_no_category(tmp_path):
    ages = TABLE.assign(income=TABLE.id % 20 + 20)
    options = {"missing_user_values": {"income": ["a"]}, "variable_value_labels": {"income": {"a": "Refused"}}}
    pyreadstat.write_dta(changed(ages, "income", [4, 8], "a"), tmp_path / "data", **options)
    assert read(tmp_path / "data", missing="drop") == read(ages.drop([4, 8]))


def test_an_empty_level_of_a_factor_is_missing(tmp_path):
    rdata.write_rds(tmp_path / "data", changed(TABLE, "region", [4, 8], "").astype({"region": "category"}))
    assert read(tmp_path / "data", missing="drop") == read(TABLE.drop([4, 8]))


@pytest.mark.parametrize(
    ("writer", "shown", "stored", "expected"),
    [
        ("dta", "%ty", 2015, 2015),
        ("dta", "%td", 20120, "2015-02-01"),
        ("dta", "%-tdDD/NN/CCYY", -1, "1959-12-31"),
        ("dta", "%tc", 90_000_000, "1960-01-02 01:00:00"),
        ("dta", "%tw", 2861, "2015-01-08"),
        ("dta", "%tm", 661, "2015-02-01"),
        ("dta", "%tq", 221, "2015-04-01"),
        ("dta", "%th", 111, "2015-07-01"),
        ("sav", "EDATE10", 13_642_128_000, "2015-02-01"),
        ("sav", "DATETIME20", 3600, "1582-10-14 01:00:00"),
        ("sav", "TIME8", 90_000, 90_000),
        ("xport", "YYMMDD10.", 20120, "2015-02-01"),
        ("xport", "DATETIME20.", 90_000, "1960-01-02 01:00:00"),
    ],
)
def test_dates_and_an_unused_one_that_no_calendar_has(tmp_path, writer, shown, stored, expected):
    table = pd.DataFrame({"day": [stored, np.nan], "junk": 1e30, "id": 1.0})
    options = (
        {"missing_ranges": {"junk": [0]}, "variable_value_labels": {"junk": {0: "Never"}}} if writer == "sav" else {}
    )
    write = getattr(pyreadstat, f"write_{writer}")
    write(table, tmp_path / "data", variable_format={"day": shown, "junk": shown}, **options)
    assert cells(tmp_path / "data", "day") == [expected, None]


@pytest.mark.parametrize("way", ["dta 114", "dta 118", "sav", "xpt"])
def test_a_stated_encoding_is_obeyed_in_names_cells_and_labels(tmp_path, way):
    path, table = tmp_path / "data", TABLE.rename(columns={"income": "dohod"}).assign(size=TABLE.id % 2 + 1)
    labels = {"size": {1: "Malyj", 2: "Big"}}
    if way == "xpt":
        pyreadstat.write_xport(table.assign(size=table["size"].map(labels["size"])), path)
    elif way == "sav":
        pyreadstat.write_sav(table, path, variable_value_labels=labels)
    else:
        table.to_stata(path, version=int(way[4:]), value_labels=labels)
    for latin, russian in {b"North": "Север", b"dohod": "доход", b"Malyj": "Малый"}.items():
        path.write_bytes(path.read_bytes().replace(latin, russian.encode("cp1251")))
    reading = read(path, {"characteristics": ["доход", "region", "size"]}, encoding="cp1251")
    assert reading.state["levels"] == {"region": ["East", "South", "Север"], "size": ["Big", "Малый"]}
    assert not reading.warnings


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_data_sets(tmp_path, version):
    for name, table in {"PILOT": TABLE[:100], "MAIN": TABLE}.items():
        pyreadstat.write_xport(table, tmp_path / name, table_name=name, file_format_version=version)
    (path := tmp_path / "data").write_bytes((tmp_path / "PILOT").read_bytes() + (tmp_path / "MAIN").read_bytes()[240:])
    assert "Set data.sheet to one of PILOT, MAIN" in refusal(path)
    assert read(path, sheet="main") == CLEAN and read(path, sheet="pilot") == read(TABLE[:100])


def test_a_choice_between_data_frames_is_not_silent(tmp_path):
    rdata.write_rda(path := tmp_path / "data", {"pilot": TABLE[:100], "main": TABLE})
    assert "Set data.sheet to one of pilot, main" in refusal(path) and read(path, sheet="main") == CLEAN
    assert "one of pilot, main" in refusal(path, sheet="other")
    rdata.write_rds(path, "text")
    assert "no data frame" in refusal(path)


def test_json_lines_may_nest_mix_types_and_add_keys_late(tmp_path, monkeypatch):
    monkeypatch.setattr(json_lines, "CHUNK_BYTES", 4000)
    records = [
        {"tags": ['"\n'], "price": {name: record[f"price_{name}"] for name in "ABC"}}
        | {"brand": record["brand"], "income": str(record["income"]) if number % 50 else record["income"]}
        | ({"region": record["region"]} if number >= 100 else {})
        for number, record in enumerate(RECORDS)
    ]
    path, model = write_lines(tmp_path / "data", records), {"attributes": {"price": "price.{alt}"}}
    reading = read(path, model, missing="drop")
    assert reading.arrays == read(TABLE[100:]).arrays and reading.dropped == 100
    assert "column 'tags' holds lists" in refusal(path, model, where="tags > 0")


def test_an_error_in_json_lines_gives_the_line(tmp_path):
    (path := tmp_path / "data").write_text(
        "\n" + changed(TABLE, "income", 4, "x").to_json(orient="records", lines=True)
    )
    assert "row 5 (line 6): column 'income' holds 'x'" in refusal(path)
    for other in (TABLE.to_json(), TABLE.to_json(indent=2)):
        path.write_text(other)
        assert "one object on each line" in refusal(path)
