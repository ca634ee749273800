import bz2
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from hulacli.data.formats import decoding
from hulacli.data.formats import text as text_files
from hulacli.data.tables.sources import Source
from tests.data.reading import as_csv, changed, purchases, read, refusal

TABLE = purchases()
CLEAN = read(TABLE)
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = TEXT.splitlines(keepends=True)


def text(**options):
    return TABLE.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", content)
        archive.writestr("__MACOSX/._data.csv", "junk")
    return buffer.getvalue()


SKIPPABLE = b"\x50\x2a\x4d\x18\x04\0\0\0size"
SAVED = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": text(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "semicolons": text(sep=";"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "sep line": "sep=;\n" + text(sep=";"),
    "pipes": text(sep="|"),
    "spaces": text(sep=" "),
    "aligned": re.sub("(?m)^|\t", "   ", text(sep="\t").replace("Nörth West", '"Nörth West"')),
    "spaces after commas": text(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "title": "Purchases, 2024\n\n" + TEXT,
    "padded title": "Purchases,,,,,,\nSource:,survey,,,,,\n,,,,,,\n" + TEXT,
    "empty rows": HEADER + "\n  \n" + "".join(LINES[:5]) + ',,,,,,\n"","",""\n' + "".join(LINES[5:]) + ",,,,,,\n\n",
    "unnamed index": text(index=True),
    "header one short": text(index=True, index_label=False),
    "write.table": text(index=True, index_label=False, sep=" ", quoting=csv.QUOTE_NONNUMERIC),
    "rows end in a comma": HEADER + "".join(LINES).replace("\n", ",\n"),
    "header ends in a comma": HEADER.replace("\n", ",\n") + "".join(LINES),
    "header spelling": HEADER.upper().replace(",", " , ") + "".join(LINES),
    "labels with spaces": TEXT.replace("\nA,", "\n A ,", 9).replace("Nörth West", "Nörth\xa0 West ", 9),
    "typographic minus": TEXT.replace("-", "−"),
    "notes with breaks and quotes": TABLE.assign(note='a "b",\n\nc').to_csv(index=False),
    "inch marks": HEADER.replace("\n", ",size\n") + "".join(LINES).replace("\n", ',5" pipe\n'),
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "pzstd": b"".join(SKIPPABLE + pa.compress(part.encode(), "zstd", asbytes=True) for part in (HEADER, *LINES)),
    "lz4, skippable": SKIPPABLE + pa.compress(TEXT.encode(), "lz4", asbytes=True),
    "dos": TEXT + "\x1a",
    "zip": zipped(TEXT),
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "data.csv"

    return write


@pytest.mark.parametrize("chunk", [1 << 22, 997])
@pytest.mark.parametrize("way", SAVED)
def test_a_way_of_saving_gives_the_clean_result(save, monkeypatch, way, chunk):
    monkeypatch.setattr(text_files, "CHUNK_BYTES", chunk)
    reading = read(save(SAVED[way]))
    assert reading == CLEAN
    assert reading.warnings == ""


def test_the_comparison_sees_one_changed_digit(save):
    assert read(save(TEXT.replace(str(TABLE.price_B[7]), str(TABLE.price_B[7] + 0.001), 1))) != CLEAN


@pytest.mark.parametrize("label", ["Nörth", "5 €", "£5", "don’t", "Škoda", "São Paulo", "Århus", "Nestlé®", "é"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("rows", [1, 70_000])
def test_excels_encodings_are_read_wherever_the_first_accent_stands(save, label, encoding, rows):
    source = Source(str(save(("id,name\r\n" + "1,x\r\n" * rows + f"2,{label}").encode(encoding))))
    assert list(source.frames(["name"]))[-1].labels("name").levels == ["x", label]
    assert [repr(label) in note and "data.encoding" in note for note in source.notes()] == [True] * (
        encoding == "cp1252"
    )


def test_utf8_is_known_wherever_its_sample_is_cut(save):
    for shift in range(4):
        source = Source(str(save("name\n" + "x" * ((1 << 16) - 8 + shift) + "北" * 200 + "\n")))
        assert next(source.frames(["name"])).labels("name").levels[0].endswith("北" * 200) and not source.notes()


def test_a_stated_encoding_is_obeyed(save):
    path = save(TEXT.replace("Nörth West", "Север").encode("cp1251"))
    named = read(path, encoding="cp1251")
    assert named.state["levels"]["region"] == ["East", "South", "Север"] and not named.warnings
    assert re.search("not ascii.*data.encoding", refusal(path, encoding="ascii"))
    also_utf8 = save(TEXT.replace("Nörth West", "女").encode("gbk"))
    assert read(also_utf8, encoding="gbk").state["levels"]["region"] == ["East", "South", "女"]
    assert read(save(SAVED["bom"]), encoding="utf8") == CLEAN


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [("gbk", ["中", "逐"]), ("shift_jis", ["ア", "ヂ"]), ("cp1251", ["№5", "15"]), ("cp1252", ["École", "école"])],
)
def test_a_guessed_code_page_does_not_merge_labels(save, encoding, labels):
    path = save(TEXT.replace("Nörth West", labels[0]).replace("South", labels[1]).encode(encoding))
    assert re.search("column 'region' holds .* only if the file is in cp1252. Set data.encoding", refusal(path))
    assert len(read(path, encoding=encoding).state["levels"]["region"]) == (2 if encoding == "cp1252" else 3)


def test_a_guessed_code_page_does_not_change_a_sign(save):
    path = save(TABLE.assign(region="East", income=TABLE.id.astype(str) + "事").to_csv().encode("shift_jis"))
    model = {"characteristics": ["1 * income"]}
    assert "a negative number only if the file is in cp1252" in refusal(path, model)
    assert read(path, model, encoding="shift_jis") == read(TABLE.assign(income=TABLE.id), model)


def test_a_guessed_code_page_still_merges_the_case_of_plain_letters(save):
    assert read(save(TEXT.replace("Nörth West", " nörth  WEST", 3).encode("cp1252"))) == CLEAN


def test_a_second_encoding_further_down_is_refused(save):
    assert re.search("not utf-8.*data.encoding", refusal(save(TEXT.encode() + "".join(LINES).encode("cp1252"))))


@pytest.mark.parametrize(("mark", "delimiter"), [(",", ","), (",", ";"), (".", ";")])
def test_a_mark_that_could_separate_thousands_is_not_guessed(save, mark, delimiter):
    table = TABLE[["brand"]].assign(income=(1 + np.arange(len(TABLE)) * 7 % 999 / 1000).round(3))
    path = save(table.to_csv(index=False, sep=delimiter, decimal=mark, float_format="%.3f"))
    model = {"attributes": {}, "characteristics": ["income"]}
    assert "data.decimal" in refusal(path, model)
    assert read(path, model, decimal=mark) == read(table, model)


def test_a_point_among_decimal_commas_separates_thousands_unless_the_column_has_decimal_points(save):
    table, model = changed(TABLE, "id", 3, "1.234"), {"characteristics": ["id"]}
    options = {"index": False, "sep": ";", "decimal": ","}
    expected = read(changed(TABLE, "id", 3, 1234), model, as_is="id")
    assert read(save(table.to_csv(**options)), model, as_is="id") == expected
    path = save(changed(changed(table, "id", 5, "1.5"), "id", 6, "2,5").to_csv(**options))
    assert "on line 5, column 'id' holds '1.234'" in refusal(path, model)


@pytest.mark.parametrize("chunk", [1 << 22, 997])
def test_an_error_gives_the_row_and_the_line(save, monkeypatch, chunk):
    monkeypatch.setattr(text_files, "CHUNK_BYTES", chunk)
    table = changed(changed(TABLE.assign(note="x"), "income", [199, 204], None), "note", 3, "two\nlines")
    lines = ("Title\n\n" + table.to_csv(index=False)).splitlines()
    lines.insert(50, ",,,,,,,")
    message = refusal(save("\n".join(lines)))
    assert "data.csv, rows 200 (line 205), 205: `income` is missing" in message
    assert lines[204].endswith(",200,x")


BROKEN = {
    "is empty": b"",
    "no rows": HEADER,
    "line 241 .* has 4 fields, but the header on line 1 has 7": TEXT[: TEXT.rindex(str(TABLE.income[239])) - 1],
    "line 4 .* has 8 fields": "".join([HEADER, *LINES[:2], "x," + LINES[2], *LINES[3:]]),
    "has 7 fields, but the header on line 1 has 6": HEADER.replace(",id", "") + "".join(LINES),
    "never closed": TEXT + 'A,1,1,1,1,"East',
    "truncated or corrupt": gzip.compress(TEXT.encode())[:-200],
    "not text": bytes(3000),
    "JSON from line 2": "# exported\n" + TABLE.to_json(orient="records", lines=True),
    "JSON": TABLE.to_json(orient="records"),
    r"\(\.xls\)": b"\xd0\xcf\x11\xe0" + bytes(100),
    "SPSS or SAS file that has to be unpacked": gzip.compress(b"$FL2@(#)"),
    "2 columns that could be 'income'": TEXT.replace("id", "income", 1),
}


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_file_is_named_with_the_cause(save, cause):
    message = refusal(save(BROKEN[cause]))
    assert "data.csv" in message and re.search(cause, message)


def test_a_row_past_the_limit_is_refused(save, monkeypatch):
    monkeypatch.setattr(decoding, "LONGEST_RECORD", 5000)
    assert "longer than the limit" in refusal(save(HEADER + '"' + "".join(LINES)))


def test_letter_case_matters_only_between_columns(tmp_path):
    path = as_csv(tmp_path, TABLE.assign(Income=0))
    assert read(path) == CLEAN
    assert "'income', 'Income'" in refusal(path, {"characteristics": ["INCOME"]})


def test_one_column_keeps_its_decimal_commas_and_missing_values(save):
    (frame,) = Source(str(save('daily return\n1,5\n""\n-0,25\n'))).frames(["daily return"])
    np.testing.assert_array_equal(frame.numbers("daily return"), [1.5, np.nan, -0.25])
