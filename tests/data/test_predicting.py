"""Prediction reads through the same code as the fit."""

import io

import numpy as np
import pandas as pd
import pytest

import hulacli
from hulacli.errors import InputError
from tests.data.reading import changed, purchases
from tests.support import QUICK, hula

NAMES = {"A": "=1+1", "B": "<b>$x$", "C": "a/b,c]"}
TABLE = purchases()
MODEL = {"alternatives": NAMES, "characteristics": ["income", "region"]}
MODEL["attributes"] = {"price": {code: f"price_{code}" for code in NAMES}}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    config = {"data": {"choice": "brand", "case": "id"}, "model": MODEL, "sampler": QUICK}
    return hulacli.fit(config, TABLE, output=tmp_path_factory.mktemp("fit") / "run", threads=1)


@pytest.fixture(scope="module")
def whole(run):
    return run.predict(TABLE[:40])


@pytest.mark.parametrize(
    "part",
    [TABLE[7:8], TABLE[39::-1], TABLE[:40].iloc[:, ::-1], TABLE[:40].query("region == 'South'")]
    + [TABLE[:40].drop(columns="brand"), TABLE[:40].assign(brand=None, region=TABLE.region[:40].str.upper())],
    ids=["one row", "rows reversed", "columns reversed", "one level", "no choice", "other spelling"],
)
def test_a_case_has_one_prediction_however_it_is_presented(run, whole, part):
    pd.testing.assert_frame_equal(run.predict(part), whole.loc[part.index], rtol=1e-6)


def test_an_unseen_level_is_refused(run):
    with pytest.raises(InputError, match="row 3 .*column 'region' holds 'Mars'"):
        run.predict(changed(TABLE, "region", 2, "Mars"))


def test_labels_are_exact_in_python_and_guarded_in_csv(run, whole):
    assert list(whole) == ["id", *(f"p_{name}" for name in NAMES.values()), "predicted"]
    assert "income[<b>$x$]" in run.draws and set(whole.predicted) == set(NAMES.values())
    result = hula("predict", run.path, "-", stdin=TABLE[:40].to_csv(sep=";", decimal=",").encode("utf-16"))
    printed = pd.read_csv(io.StringIO(result.stdout))
    assert printed.predicted.tolist() == whole.predicted.replace("=1+1", "'=1+1").tolist()
    np.testing.assert_allclose(printed.iloc[:, :4], whole.iloc[:, :4], rtol=1e-6)
