"""report.html."""

import json
import os
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

import hulacli
from hulacli.analysis.calibration import calibration
from hulacli.reports import page, svg
from hulacli.reports.chain_charts import traced_parameters
from hulacli.runs.sample import open_market
from tests.markets import binary, fitted, long, random_price, wide
from tests.support import QUICK, choice_config, hula, simulate_choices

SECTIONS = ["Data and model", "Coefficients", "Correlations", "Traces and ranks", "Scores"]
SECTIONS += ["Does the model suit the data?", "Predicted against observed", "Price curves", "Config"]


class Page(HTMLParser):
    def __init__(self, run):
        super().__init__()
        self.source, self.tags, self.links, self.texts = (run.path / "report.html").read_text("utf-8"), set(), [], []
        self.feed(self.source.partition("</style>")[2])
        self.sections = re.findall("<h2>(.*?)</h2>", self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())


@pytest.mark.parametrize("market", [wide, long, binary])
def test_the_page_is_whole_and_self_contained_with_the_verdict_first(market):
    run = market()[1]
    found = Page(run)
    assert found.sections == [name for name in SECTIONS if name != "Correlations" or market is not binary]
    assert found.texts[1] == run.diagnose().verdict.replace(f"{run.path.parent}{os.sep}", "")
    assert not found.links and not re.search(r"\b(nan|inf|None)\b", found.source)
    for name, row in run.summary.iterrows():
        assert float(found.texts[found.texts.index(name) + 1]) == pytest.approx(row["mean"], abs=row["sd"] / 10 + 1e-9)


def test_labels_stay_text():
    names = {"A": "<b>", "B": '"><script>alert(1)</script> & a name too long for any axis', "C": "$x$ {{ 1 + 1 }}"}
    table = simulate_choices(150).rename(columns={"price_A": "<i>"})
    attributes = {"<u>price": {"A": "`<i>`", "B": "price_B", "C": "price_C"}}
    found = Page(fitted(table, choice_config(table, alternatives=names, attributes=attributes)))
    assert not found.tags & {"b", "i", "u", "script"}
    assert {*names.values(), "<i>", "<u>price"} <= set(found.texts)


def test_many_alternatives_fold_the_covariances_away():
    table = simulate_choices(80, alternatives=16)
    table.loc[:15, "brand"] = list("ABCDEFGHIJKLMNOP")
    run = fitted(table, choice_config(table, QUICK | {"iterations": 24, "chains": 1}))
    found = Page(run)
    assert found.sections == SECTIONS and "sigma: 120 rows" in found.texts
    assert "the 12 most chosen of 16" in found.source
    lines = hula("effects", run.path, "--column", "price_H", "--cases", 4, "--table").stdout.splitlines()
    assert lines[3].split()[:2] == ["price_H", "H"] and max(map(len, lines)) <= 100


def test_a_taste_chart_says_how_many_people_are_above_zero():
    run = random_price()[1]
    (share,) = re.findall(r"above 0 for (\d+)% of people", Page(run).source)
    assert int(share) == pytest.approx(100 * stats.norm.cdf(run.draws["price"] / run.draws["sd[price]"]).mean(), abs=1)


def copied(run, folder, **entries):
    shutil.copytree(run.path, folder / "run")
    (folder / "run" / "run.json").write_text(json.dumps(run.record | entries))
    return hulacli.load(folder / "run")


def test_draws_that_are_no_chain_get_no_traces_or_r_hat(tmp_path):
    run = copied(binary()[1], tmp_path, markov=False)
    page.write_report(run)
    assert {"R-hat", "ranks"} <= set(Page(binary()[1]).texts)
    assert not {"R-hat", "ranks"} & set(Page(run).texts)


def test_without_the_data_the_page_says_what_is_missing(tmp_path):
    run = copied(binary()[1], tmp_path, data_fingerprint={"path": "other", "test": None})
    (run.path / "sample.parquet").unlink()
    page.write_report(run)
    assert "Some charts are missing" in Page(run).source and "Coefficients" in Page(run).sections


def test_a_failing_report_does_not_cost_the_run(monkeypatch):
    monkeypatch.setattr(page, "render", lambda *arguments, **context: 1 / 0)
    table = simulate_choices(100, alternatives=2)
    run = fitted(table, choice_config(table))
    assert run.record["status"] == "finished" and not (run.path / "report.html").exists()


def test_the_worst_parameter_is_traced_and_a_constant_is_not():
    summary = wide()[1].summary
    assert traced_parameters(summary)[0] == summary["r_hat"].idxmax()
    assert sorted(traced_parameters(binary()[1].summary)) == ["intercept[B]", "log_price"]


def test_calibration_counts_what_was_chosen_and_predicted():
    table, run = wide()
    found = calibration(open_market(run))
    assert found.shares["observed"].to_dict() == pytest.approx(table["brand"].value_counts(normalize=True).to_dict())
    np.testing.assert_allclose(found.shares["predicted"], run.predict().filter(like="p_").mean(), atol=0.005)
    errors = (found.bins["upper"] - found.bins["lower"]) / 3.92
    assert len(found.bins) == 10 and (abs(found.bins["observed"] - found.bins["predicted"]) < 4 * errors).all()


@pytest.mark.parametrize("span", [(0, 1), (-0.031, 0.27), (1200, 98000), (0.99991, 1.00012), (-3e-9, 8e-9)])
def test_tick_labels_are_distinct_and_say_where_they_are(span):
    found = svg.ticks(span)
    assert 2 <= len(set(found.values())) == len(found) <= 6
    for value, label in found.items():
        assert float(label.replace(",", "")) == pytest.approx(value, abs=1e-6 * (span[1] - span[0]))
