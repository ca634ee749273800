import csv
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hulacli.data.tables.sources import Source
from hulacli.runs.writing import spreadsheet_text, with_probabilities, write_tables

FORMULAS = ["=1+1", "+A1", "-x", "@SUM(A1)", "\t=1", "-1+1"]
HARMLESS = ["-1", "+2.5e-3", "<b>", "$x$", "a/b", "a,b]", 'say "a"', "a=b", "two\nlines"]


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())])
def test_csv_guards_formulas_and_nothing_else(tmp_path, kind):
    labels = FORMULAS + HARMLESS
    table = pa.table({"=name,": pa.array([*labels, None], kind), "-1": [-1.5] * (len(labels) + 1)})
    write_tables([table[:3], table[3:]], str(tmp_path / "out.csv"))
    with (tmp_path / "out.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    expected = ["'" + label for label in FORMULAS] + HARMLESS
    assert header == ["'=name,", "-1"] and rows == [[label, "-1.5"] for label in [*expected, ""]]
    assert [spreadsheet_text(label) for label in labels] == expected


def test_parquet_is_exact(tmp_path):
    table = pa.table({"=name": FORMULAS})
    write_tables([table], str(tmp_path / "out.parquet"))
    assert pq.read_table(tmp_path / "out.parquet").equals(table)


def test_probabilities_have_seven_digits_in_csv_and_all_in_parquet(tmp_path):
    random = np.random.default_rng(0)
    values = np.r_[0, 1, 0.1, 0.99999996, 1e-300, random.random(500), 10 ** random.uniform(-40, 0, 500)]
    table = with_probabilities(pa.table(dict.fromkeys(["p_id", "p_A", "upper_A", "latent"], values)), ["p_id", None])
    for name in ("out.csv", "out.parquet"):
        write_tables([table], str(tmp_path / name))
    with (tmp_path / "out.csv").open(newline="") as file:
        cells = {name: list(map(Decimal, rest)) for name, *rest in zip(*csv.reader(file))}
    assert cells["p_A"] == cells["upper_A"] == [Decimal(f"{value:.7g}") for value in values]
    assert list(map(float, cells["p_id"])) == list(map(float, cells["latent"])) == list(values)
    assert pq.read_table(tmp_path / "out.parquet")["p_A"].to_pylist() == list(values)


def test_a_guarded_file_reads_back_as_it_was(tmp_path):
    write_tables([pa.table({"=name": FORMULAS[:4], "x": range(4)})], str(tmp_path / "out.csv"))
    (frame,) = Source(str(tmp_path / "out.csv")).frames(["=name"])
    assert frame.labels("=name").levels == FORMULAS[:4]
