"""Subtotals within a table are skipped aloud, and real rows never are."""

import pandas as pd
import pytest

from hulacli.data.formats import text as text_files
from tests.data.reading import as_csv, changed, purchases, read, refusal

TABLE = purchases().sort_values("region", kind="stable").reset_index(drop=True).assign(store=lambda x: x.index // 8)
CLEAN = read(TABLE)
PRICES = ["price_A", "price_B", "price_C"]


def subtotalled(table, by, cells):
    """Each group, followed by its sums and the `cells` for its key."""
    pieces = [
        piece
        for key, rows in table.groupby(by, sort=False)
        for piece in (rows.astype(object), pd.DataFrame([dict(rows[PRICES].sum().round(2)) | cells(key)]))
    ]
    return pd.concat(pieces, ignore_index=True)


def nested():
    table = TABLE.assign(store=TABLE.region + TABLE.store.astype(str))
    return pd.concat(
        piece
        for region, rows in table.groupby("region")
        for piece in (
            subtotalled(rows, "store", lambda store: {"store": f"{store} Total"}),
            pd.DataFrame([dict(rows[PRICES].sum()) | {"region": f"{region} Total"}]),
        )
    )


BY_REGION = subtotalled(TABLE, "region", lambda region: {"region": f"{region} Total"})
FORMS = {
    "Excel's": pd.concat([BY_REGION, pd.DataFrame([dict(TABLE[PRICES].sum()) | {"region": "Grand Total"}])]),
    "with their key": subtotalled(TABLE, "store", lambda store: {"brand": "Subtotal", "store": store}),
    "German": subtotalled(TABLE, "store", lambda store: {"store": f"{store} Ergebnis"}),
    "nested": nested(),
}


@pytest.mark.parametrize(("form", "chunk"), [*((form, 1 << 22) for form in FORMS), ("nested", 5000)])
def test_subtotals_are_skipped_aloud(tmp_path, monkeypatch, form, chunk):
    monkeypatch.setattr(text_files, "CHUNK_BYTES", chunk)
    found = read(as_csv(tmp_path, FORMS[form]))
    assert found.cases == CLEAN.cases and found == CLEAN
    assert "taken as subtotals" in found.warnings and "read as data" not in found.warnings


def test_an_error_below_a_subtotal_names_its_own_line(tmp_path):
    table = changed(BY_REGION, "income", 200, "?")
    assert "(line 202)" in refusal(as_csv(tmp_path, table))


def test_a_brand_called_total_is_kept(tmp_path):
    table = changed(TABLE, "store", TABLE.id % 5 == 0, None).replace({"brand": {"B": "Total"}})
    found = read(as_csv(tmp_path, table.rename(columns={"price_B": "price_Total"})))
    assert found.arrays == CLEAN.arrays and not found.warnings


def test_subtotals_that_do_not_add_up_are_refused(tmp_path):
    path = as_csv(tmp_path, changed(BY_REGION, "price_A", BY_REGION.brand.isna(), 7.5))
    assert "data.keep_totals" in refusal(path, missing="drop")
    assert read(path, missing="drop", keep_totals=True, as_is=PRICES).dropped == 3
