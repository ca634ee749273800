"""Further headings and totals are skipped aloud, and real rows never are."""

import logging
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import hulacli
from hulacli.config.data import DataConfig
from hulacli.data.formats import margins
from hulacli.data.formats import text as text_files
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError
from tests.data.reading import LONG, MODEL, as_csv, changed, lengthened, purchases, read, refusal
from tests.support import QUICK, hula

TABLE = purchases()
CLEAN = read(TABLE)
NUMBERS = ["price_A", "price_B", "price_C", "income"]
SUMS, MEANS = dict(TABLE[NUMBERS].sum().round(2)), dict(TABLE[NUMBERS].mean().round(2))
QUESTIONS = {name: f'What, roughly,\nis your "{name}"?' for name in TABLE}
IMPORT_IDS = {name: f'{{"ImportId":"QID{number}"}}' for number, name in enumerate(TABLE)}

HEADINGS = {
    "questions": [QUESTIONS],
    "qualtrics": [QUESTIONS, IMPORT_IDS],
    "units": [{"price_A": "EUR", "price_B": "EUR", "price_C": "EUR", "income": "%", "region": "-"}],
    "one unit": [{"income": "[$]"}],
    "header twice": [{name: name for name in TABLE}],
}
FEET = {
    "total": [{"brand": "Total"} | SUMS],
    "rounded": [{"brand": "Grand total:"} | {name: round(value) for name, value in SUMS.items()}],
    "money": [{"brand": "Итого", "price_A": f"${SUMS['price_A']:,.2f}"}],
    "label further right": [{"region": "Summe"} | SUMS],
    "label alone": [{"brand": "TOTAL"}],
    "out of date": [{"brand": "Total", "price_A": 9999, "price_B": 9999}],
    "mean": [{"brand": "Moyenne"} | MEANS],
    "several and a note": [{"brand": "Sum"} | SUMS, {"brand": "Mean"} | MEANS, {"brand": "Source: our survey"}],
    "unlabelled": [SUMS],
    "one unlabelled sum": [{"price_B": SUMS["price_B"]}],
}
SAVERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "semicolons": lambda table, path: table.map(comma).to_csv(path, index=False, sep=";"),
    "workbook": lambda table, path: table.to_excel(path, index=False, startrow=1),
}


def comma(cell):
    return str(cell).replace(".", ",") if isinstance(cell, float) and cell == cell else cell


def framed(above=(), below=(), table=TABLE):
    pieces = [pd.DataFrame(list(above), dtype=object), table.astype(object), pd.DataFrame(list(below), dtype=object)]
    return pd.concat(pieces, ignore_index=True)[list(table)]


def rows_and_notes(folder, text, **keys):
    (folder / "data.csv").write_text(text)
    source = Source(str(folder / "data.csv"))
    source.configure(DataConfig(**keys))
    return sum(map(len, source.frames([]))), " ".join(source.notes())


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("way", [*HEADINGS, *FEET])
def test_rows_that_are_not_data_are_skipped_aloud(tmp_path, way, saver):
    SAVERS[saver](framed(HEADINGS.get(way, []), FEET.get(way, [])), tmp_path / "data.xlsx")
    reading = read(tmp_path / "data.xlsx")
    assert reading == CLEAN
    assert re.fullmatch(f".*skipped .* taken as {'totals' if way in FEET else 'more of the header'}.", reading.warnings)


@pytest.mark.parametrize("chunk", [61, 499, 997, 1009])
def test_the_foot_is_found_wherever_the_chunks_end(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(text_files, "CHUNK_BYTES", chunk)
    reading = read(as_csv(tmp_path, framed(HEADINGS["units"], FEET["several and a note"])))
    assert reading == CLEAN and "line 2 ('EUR" in reading.warnings and "lines 243 to 245 ('Sum" in reading.warnings


def test_long_data_with_a_total_among_its_ids(tmp_path):
    long = lengthened(TABLE)[["id", "alt", "price", "income", "region", "chosen"]]
    assert read(as_csv(tmp_path, framed([], [{"id": "Total", "price": 1}], long)), **LONG) == read(long, **LONG)


def test_an_error_counts_rows_without_the_further_headings(tmp_path):
    path = as_csv(tmp_path, framed(HEADINGS["units"], table=changed(TABLE, "income", 4, None)))
    assert "row 5 (line 7)" in refusal(path)


def test_a_brand_called_total_is_kept_even_above_a_total(tmp_path):
    table = TABLE.replace({"brand": {TABLE.brand[239]: "Total"}})
    table = table.rename(columns={f"price_{TABLE.brand[239]}": "price_Total"})
    reading = read(as_csv(tmp_path, table))
    assert reading == read(table) and not reading.warnings
    assert read(as_csv(tmp_path, framed([], [{"brand": "Total", "income": SUMS["income"]}], table))) == reading


@pytest.mark.parametrize(
    "text",
    [
        "station,price,pumps\nShell,1.5,4\nEsso,1.7,8\nTotal,1.6,6\n",
        "station,price,pumps\nShell,1.5,4\nEsso,1.7,8\nTotal,1.6,\n",
        "station,id,price\nShell,1,1.5\nEsso,2,1.7\nTotal,3,1.4\n",
        "station,town,price\nShell,Ulm,1\nEsso,Ulm,2\nTotal,Ulm,3\n",
        "station,price\nTotal,1.6\n",
        "rating,score\nPoor,1\nGood,3\nAverage,2\n",
        "size,price\n1,5\n2,6\n1,7\nAll,8\n",
        "a,b\n1,10\n2,20\n3,30\n",
        "a,b\n1,1\n1,1\n1,1\n1,1\n900,900\n",
        "name,income\nAnn,twelve\nBob,3\nCy,4\n",
        "name,income,age\nAnn,refused,unknown\nBob,3,30\nCy,4,40\n",
        "brand,a,b\nA,low,low\nB,1,2\nA,3,4\n",
        "brand,town\nA,Ulm\nB,Bonn\nC,Kiel\n",
    ],
)
def test_a_real_row_is_kept(tmp_path, text):
    rows, notes = rows_and_notes(tmp_path, text, keep_totals=True)
    assert rows == text.count("\n") - 1 and "skipped" not in notes


def test_an_ordinary_file_is_not_added_up(tmp_path, monkeypatch):
    monkeypatch.setattr(margins, "_Tally", None)
    for table in (TABLE.assign(kids=["Y", "N"] * 120), TABLE[["id", *NUMBERS]], changed(TABLE, "income", 239, None)):
        assert rows_and_notes(tmp_path, table.to_csv(index=False)) == (240, "")


@pytest.mark.parametrize("note", ["", "Source: our survey,,\n"])
def test_a_total_that_the_numbers_do_not_bear_out_is_refused(tmp_path, note):
    with pytest.raises(InputError, match=r"line 4 \('Total, 1.6, 6'\) is labelled as a total.*data.keep_totals"):
        rows_and_notes(tmp_path, "station,price,pumps\nShell,1.5,4\nEsso,1.7,8\nTotal,1.6,6\n" + note)


def test_init_passes_on_that_such_a_row_is_data(tmp_path):
    path = as_csv(tmp_path, changed(TABLE, "region", 239, "Total"))
    assert "keep_totals" in hula("init", path).stderr
    assert "keep_totals: true" in hula("init", path, "--keep-totals").stdout


def test_one_short_sum_is_no_proof_of_a_total(tmp_path):
    assert rows_and_notes(tmp_path, "station,pumps\nShell,4\nEsso,8\nTotal,12", keep_totals=True)[0] == 3


@pytest.mark.parametrize("foot", ["Total,3.2,12", "Total,3.2", '"Total (n=2)",,12'])
def test_the_total_of_a_short_table(tmp_path, foot):
    assert rows_and_notes(tmp_path, f"station,price,pumps\nShell,1.5,4\nEsso,1.7,8\n\n{foot}")[0] == 2


def test_prediction_skips_them_aloud(tmp_path, caplog):
    config = {"data": {"choice": "brand", "missing_codes": [-99], "missing": "drop"}, "model": MODEL, "sampler": QUICK}
    run = hulacli.fit(config, TABLE, output=tmp_path / "run", threads=1)
    table = changed(TABLE, "income", 239, -99).drop(columns="brand")
    framed([QUESTIONS], [dict(table[NUMBERS].sum()) | {"region": "Total"}], table).to_excel(tmp_path / "new.xlsx")
    with caplog.at_level(logging.WARNING, "hulacli"):
        pd.testing.assert_frame_equal(run.predict(tmp_path / "new.xlsx"), run.predict(TABLE[:239]))
    assert "taken as totals" in caplog.text and "more of the header" in caplog.text


def workbook(table):
    book = openpyxl.Workbook()
    for row in [["Purchases"], list(table), *table.itertuples(index=False)]:
        book.active.append(list(row))
    book.active.merge_cells("A1:G1")
    return book


def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    long = lengthened(TABLE)[["id", "alt", "price", "chosen", "income", "region"]]
    book = workbook(long)
    for row in range(3, len(long) + 3, 3):
        for column in "AEF":
            book.active.merge_cells(f"{column}{row}:{column}{row + 2}")
    book.save(tmp_path / "book.xlsx")
    assert read(tmp_path / "book.xlsx", **LONG) == read(long, **LONG)


def with_saved_values(path, value):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", f"<v>{value}</v>".encode(), content))
    return path


def test_a_formula_with_no_saved_value_is_named(tmp_path):
    path = tmp_path / "book.xlsx"
    workbook(changed(TABLE, "income", 4, "=1+1")).save(path)
    cause = "on sheet row 7, column 'income' has a formula with no saved value"
    assert cause in refusal(path) and cause in refusal(path, missing="drop")
    assert read(path, {"characteristics": ["region"]}) == read(TABLE, {"characteristics": ["region"]})
    assert cause in refusal(with_saved_values(path, 0))
    workbook(changed(TABLE, "income", 4, "=1+1")).save(path)
    assert read(with_saved_values(path, TABLE.income[4])) == CLEAN


def test_totals_need_no_saved_values(tmp_path):
    book = workbook(TABLE)
    book.active.append(["Total", "=SUM(B3:B242)", "=SUM(C3:C242)"])
    book.save(tmp_path / "book.xlsx")
    assert read(tmp_path / "book.xlsx") == CLEAN
