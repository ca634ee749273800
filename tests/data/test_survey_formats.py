"""The files of SPSS, SAS and R, and JSON Lines."""

import gzip
import json
import struct
import sys

import pandas as pd
import pyreadstat
import pytest
import rdata
import yaml

from hulacli.data.formats import json_lines, spss_sas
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


def test_a_choice_between_data_frames_is_not_silent(tmp_path):
    rdata.write_rda(path := tmp_path / "data", {"pilot": TABLE[:100], "main": TABLE})
    assert "'pilot' was read" in read(path).warnings and read(path, sheet="main") == CLEAN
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
