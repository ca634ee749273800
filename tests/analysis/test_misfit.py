import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import hulacli
from hulacli.analysis.misfit.residuals import Residuals
from hulacli.analysis.misfit.sample import sample_of
from hulacli.data.tables.sources import open_source
from hulacli.data.tables.table import Table
from hulacli.runs.request import Request
from tests.panels import SHORT, shoppers_config, simulate_shoppers
from tests.support import hula, learn


@pytest.mark.parametrize(
    ("flaw", "kind", "coefficient"),
    [
        ({"habit": 0.7}, "habit", None),
        ({"step": 1.0}, "shape", "price"),
        ({"spread": 1.0}, "tastes", "intercept"),
        ({"slopes": 1.5}, "tastes", "price"),
        ({"nest": 3.0}, "substitution", None),
    ],
)
def test_each_flaw_is_found_first_and_its_remedy_is_a_config(tmp_path, flaw, kind, coefficient):
    config, table = shoppers_config({"order": None}), simulate_shoppers(400, 8, **flaw)
    first = hulacli.fit(config, table, output=tmp_path / "run").check().iloc[0]
    assert (first["kind"], first["coefficient"] if coefficient else None) == (kind, coefficient)
    assert any(not row["lower"] < row["predicted"] < row["upper"] for row in first["picture"])
    mended = Request.read(config, [f"{key}={json.dumps(value)}" for key, value in first["remedy"].items()])
    assert (
        len(learn(tmp_path, table, mended.config.model_dump(exclude_none=True, exclude_unset=True))[0].parameters) > 4
    )


def test_the_command_and_the_report_show_a_finding_that_its_remedy_ends(tmp_path):
    table = simulate_shoppers(400, 8, step=1.0).rename(columns=lambda name: name.replace("price", "<b>"))
    attributes = {"<i>": "`<b>_{alt}`"}
    run = hulacli.fit(shoppers_config(sampler={"seed": 1}, attributes=attributes), table, output=tmp_path / "plain")
    result, page = hula("check", run.path, "--json"), (run.path / "report.html").read_text("utf-8")
    (finding,) = json.loads(result.stdout)["findings"]
    assert result.exit_code == 0 and finding["remedy"] == {"model.attributes.<i>_step": "(`<b>_{alt}`) < 2"}
    assert "it jumps near 2" in page and "<i>" not in page and "<b>_" not in page
    assert "it jumps near 2" in hula("check", run.path).stdout
    config = shoppers_config(attributes=attributes | {"low": "(`<b>_{alt}`) < 2"})
    assert hulacli.fit(config, table, output=tmp_path / "mended").check().empty


def test_scores_with_a_random_taste_are_those_of_quadrature(tmp_path):
    table, config = simulate_shoppers(64, 5, slopes=1.0), shoppers_config(random=["price"])
    model, posterior = learn(tmp_path, table, config)
    theta = posterior.initial() + np.array([0.3, -0.2, 0.1, -1.0, 0.0])
    sample = sample_of(
        model, Table(open_source(table, tmp_path / "copy"), Request.read(config, []).config.data, tmp_path), 999
    )
    found, (*intercepts, mean, deviation) = Residuals(model, theta, sample), model.report(theta[None])[0]
    nodes, weights = special.roots_hermitenorm(80)
    prices, chosen = sample.numbers["price"].reshape(64, 5, 1, 4), sample.chosen.reshape(64, 5, 1, 4)
    term = np.sin(3 * prices)

    def logs(coefficients):
        """[person, coefficient]."""
        utility = np.r_[0, intercepts] + (mean + deviation * nodes[:, None]) * prices
        each = [(special.log_softmax(utility + x * term, axis=3) * chosen).sum(axis=(1, 3)) for x in coefficients]
        return special.logsumexp(each, axis=2, b=weights).T

    exact = logs([1e-4, -1e-4]) @ [1, -1] / 2e-4
    errors = found.of_term(term.reshape(-1, 4)).reshape(64, 5).sum(axis=1) - exact
    assert errors.std() < 0.03 * exact.std() and abs(errors.mean()) < 4 * errors.std() / 8


def test_with_tastes_a_held_out_choice_is_nobodys_last(tmp_path):
    table, config = simulate_shoppers(40, 6), shoppers_config({"holdout": 0.4}, random=["intercept"])
    source, data = open_source(table, tmp_path / "copy"), Request.read(config, []).config.data
    sample = sample_of(learn(tmp_path, table, config)[0], Table(source, data, tmp_path), 999)
    known = np.flatnonzero(sample.last >= 0)
    assert len(known) > 40 and (sample.last[known] == sample.block["choice"][known - 1]).all()


def test_among_many_alternatives_prices_that_are_never_chosen_are_no_step(tmp_path):
    random, (case, product) = np.random.default_rng(0), np.indices((500, 70))
    price = random.uniform(1, 3, case.shape).round(2)
    utility = -2 * price + 1.5 * (price < 1.5) + random.gumbel(size=case.shape)
    columns = {"case": case, "product": product, "price": price, "chosen": 1 * (utility.max(axis=1) == utility.T).T}
    data = {"choice": "chosen", "case": "case", "alternative": "product", "person": False, "order": None}
    config = shoppers_config(data, SHORT | {"chains": 1}, alternatives=None, attributes=["price"], intercepts=False)
    run = hulacli.fit(config, pd.DataFrame({name: x.ravel() for name, x in columns.items()}), output=tmp_path)
    # A list of attributes takes no key.
    assert run.check()["remedy"].tolist() == [{"model.attributes": {"price": "price", "price_step": "price < 1.5"}}]
