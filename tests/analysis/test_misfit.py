import json

import numpy as np
import pytest
from scipy import special

import hulacli
from hulacli.analysis.misfit.residuals import Residuals
from hulacli.analysis.misfit.sample import sample_of
from hulacli.data.tables.sources import open_source
from hulacli.data.tables.table import Table
from hulacli.runs.request import Request
from tests.panels import shoppers_config, simulate_shoppers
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
