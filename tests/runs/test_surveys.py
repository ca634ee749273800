"""A survey in an awkward form, from the fit to predictions, effects and the report."""

import json
import logging
from functools import cache

import numpy as np
import pandas as pd
import pytest

import hulacli
from hulacli.errors import InputError
from tests.data.surveys import KEYS, MODEL, labelled, only, survey, widened, without_none
from tests.markets import fitted, printed
from tests.support import QUICK, hula, learn, write_case

ROWS = survey(60, 5)
SPEC = MODEL | {"attributes": ["brand", "price", "price * region"], "characteristics": ["age"]}
SPEC |= {"covariance": "independent"}
AWKWARD = without_none(only(labelled(ROWS), ROWS.concept == 1)).drop(columns="concept")
AWKWARD = AWKWARD.assign(price=AWKWARD.price.map("${:.2f}".format))
WIDE = widened(ROWS)


@cache
def plain():
    return fitted(ROWS, {"data": KEYS, "model": SPEC, "sampler": QUICK})


@cache
def awkward():
    return fitted(AWKWARD, {"data": KEYS | {"alternative": None, "layout": "long"}, "model": SPEC, "sampler": QUICK})


@cache
def wide():
    data = {"case": ["respondent", "task"], "choice": "chosen_{alt}", "where": "task != 2"}
    model = MODEL | {"attributes": {"price": "price_{alt}"}, "specific": ["price"], "covariance": "independent"}
    return fitted(WIDE.drop(columns="chosen_4"), {"data": data, "model": model, "sampler": QUICK})


def test_the_form_changes_no_prediction_and_no_report():
    pd.testing.assert_frame_equal(awkward().predict(), plain().predict())
    assert list(plain().predict())[:2] == ["respondent", "task"] and "p_4" in plain().predict()
    assert "Price curves" in (awkward().path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "options",
    [["--marginal"], ["--wtp"], ["--change", "price[1] *= 0.9", "--change", "brand[1] = Oak", "--withdraw", "2"]],
)
def test_the_form_changes_no_effect(options):
    ours, theirs = (printed("effects", run.path, *options) for run in (awkward(), plain()))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-7)


def test_a_change_to_prices_with_a_dollar_sign_is_a_change_to_the_data():
    expected = plain().predict(ROWS.assign(price=ROWS.price - 5 * (ROWS.concept == 2)))
    pd.testing.assert_frame_equal(awkward().predict(AWKWARD, change="price[2] -= 5"), expected)
    assert (expected.p_2 > plain().predict().p_2).mean() > 0.9
    with pytest.raises(InputError, match="'4' is the outside alternative, which has no 'price'"):
        plain().predict(change="price[4] = 5")


def test_willingness_to_pay_goes_by_each_alternatives_own_coefficient():
    demand = wide().model.demand(wide().theta[0])
    owners = {name: [demand.alternatives.names[k] for k in each] for name, each in demand.owners.items()}
    assert owners == {"intercept[4]": ["4"], "price[1]": ["1"], "price[2]": ["2"], "price[3]": ["3"]}


def test_predictions_keep_the_index_when_the_filter_drops_rows():
    table = WIDE.set_axis([f"r{number}" for number in WIDE.index])
    found = wide().predict(table)
    assert list(found.index) == list(table.index[table.task != 2]) and list(found.task) == list(table.task[found.index])


def test_the_outside_intercept_can_be_random(tmp_path):
    model = MODEL | {"random": ["intercept", "price"], "specific": ["price"], "correlated": False}
    found, _ = learn(tmp_path, ROWS, {"data": KEYS | {"person": "respondent"}, "model": model})
    assert sorted(found.tastes) == ["intercept[4]", "price[1]", "price[2]", "price[3]"]


def test_prices_far_from_zero_get_the_same_standardised_model(tmp_path):
    """So the default prior does not shrink their coefficient. Only the outside intercept moves."""
    theta, found = np.random.default_rng(0).normal(0, 0.5, 4), []
    for offset in (0, 1000):
        config = {"data": KEYS, "model": MODEL | {"covariance": "independent"}}
        (tmp_path / str(offset)).mkdir()
        model, _ = learn(tmp_path / str(offset), ROWS.assign(price=ROWS.price + offset), config)
        found.append(model.report(theta[None])[0])
    np.testing.assert_allclose(found[1], found[0] + [1000 * found[0][-1], 0, 0, 0], rtol=1e-6)


def warned(caplog, run, *arguments, **options):
    with caplog.at_level(logging.WARNING, "hulacli"):
        caplog.clear()
        run.predict(*arguments, **options)
    return caplog.text


def test_predict_warns_beyond_the_training_range(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("hulacli"), "propagate", True)
    assert not warned(caplog, plain(), ROWS.fillna(0).astype({"price": "float32"}), change="price[1] = 100")
    assert not warned(caplog, plain(), ROWS.assign(price=ROWS.price.mask(ROWS.index == 0, 130)))
    found = warned(caplog, plain(), ROWS.assign(price=ROWS.price.mask(ROWS.index == 0, 500)))
    assert "price is outside 79 to 129 in under 1% of its values, as far as 500" in found
    found = warned(caplog, awkward(), change="price[1] += 60")
    assert "The what-if goes beyond the training data: price is outside 79 to 129 in 33%" in found
    assert "age is outside" in warned(caplog, awkward(), AWKWARD.assign(age=AWKWARD.age + 30))


def test_a_code_in_new_data_is_refused(tmp_path):
    ROWS.assign(price=ROWS.price.mask(ROWS.index == 0, 99999)).to_csv(new := tmp_path / "new.csv")
    config = {"data": KEYS | {"test": str(new)}, "model": SPEC}
    for command in (
        ["predict", plain().path, new],
        ["effects", plain().path, "--data", new],
        ["fit", write_case(tmp_path, ROWS, config), "--dry-run"],
    ):
        assert "'price' holds 99999, far outside the training data" in hula(*command).stderr
    assert hula("predict", plain().path, new, "--set", "data.as_is=price").exit_code == 0


def test_an_undeclared_outside_alternative_does_not_vanish_from_a_line_up():
    rows = ROWS.assign(**{name: (ROWS.brand == name) * 1 for name in ("Ash", "Elm", "Oak")}).fillna({"price": 0})
    model = {"attributes": ["Ash", "Elm", "Oak", "price"], "intercepts": False, "covariance": "independent"}
    run = fitted(rows, {"data": KEYS, "model": model, "sampler": QUICK})
    with pytest.raises(InputError, match="no row for '4', which would get a share of 0"):
        run.predict(rows[:3])
    assert run.predict(rows[:3], withdraw="4").p_4.item() == 0 < run.predict(rows[:4]).p_4.item()


def test_predict_warns_of_a_product_in_the_outside_alternatives_place(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("hulacli"), "propagate", True)
    line_up = ROWS[:4].drop(columns="concept").fillna({"brand": "Oak", "price": 99})
    assert "'4' is the outside alternative, so its attributes are ignored" in warned(caplog, awkward(), line_up)


def test_a_run_is_resumed_with_its_layout(tmp_path):
    config = {"data": KEYS | {"alternative": None, "layout": "long"}, "model": SPEC}
    for iterations in (150, 200):
        sampler = QUICK | {"iterations": iterations, "burn_in": 100, "thin": 1}
        run = hulacli.fit(config | {"sampler": sampler}, AWKWARD, output=tmp_path / "run", threads=1)
    assert len(run.draws) == 200 and hula("fit", run.path / "config.yaml", "--dry-run").exit_code == 0


@pytest.mark.parametrize(
    ("data", "price"), [({"layout": "long", "case": "id"}, "price"), ({"choice": "y_{alt}"}, "price_{alt}")]
)
def test_simulated_data_is_read_by_its_own_config(tmp_path, data, price):
    model = {"alternatives": [1, 2, 3], "outside": 3, "intercepts": False, "specific": ["price"]}
    model["attributes"] = {"price": price, "slope": f"{price} * region"}
    config = {"data": {"choice": "y"} | data, "model": model}
    path = write_case(tmp_path, ROWS, config | {"simulate": {"cases": 200, "columns": {"region": ["e", "w"]}}})
    assert hula("simulate", path, "--overwrite").exit_code == 0
    truth = json.loads((tmp_path / "data.truth.json").read_text())
    facts = json.loads(hula("fit", path, "--dry-run", "--json").stdout)
    assert (facts["parameters"], facts["model"]["shares"]) == (list(truth["parameters"]), truth["shares"])
