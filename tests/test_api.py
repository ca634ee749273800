"""The Python API gives what the commands give."""

import io
import json
import logging
import shutil
import sys
from types import SimpleNamespace

import pandas as pd
import pytest

import hulacli
from hulacli.runs import progress
from tests import markets
from tests.support import QUICK, choice_config, hula, simulate_choices


@pytest.mark.parametrize(
    ("command", "options", "arguments"),
    [
        ("effects", {"marginal": True, "column": "price_B"}, "--marginal --column price_B"),
        ("effects", {"change": ["price_A*=1.1"]}, "--change price_A*=1.1"),
        ("effects", {"curve": "price_A", "between": (1, 2)}, "--curve price_A --between 1 2"),
        ("optimize", {"cost": {"B": 0.3}, "firm": [["B"]], "limit": {"B": (1, 1.5)}}, "--cost B=0.3 --limit B=1:1.5"),
    ],
)
def test_effects_and_prices(command, options, arguments):
    run = markets.binary()[1]
    answer = json.loads(hula(command, run.path, *arguments.split(), "--cases", 20, "--json").stdout)
    table = getattr(run, command)(cases=20, **options)
    assert table.to_dict("records") == answer.pop("rows") and {"run": str(run.path), **table.attrs} == answer


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda run: run.effects(wtp=True, marginal=True), "one thing at a time"),
        (lambda run: run.effects(curve="price_A", between=3), "two numbers"),
        (lambda run: run.effects(cases=0), "from 2 up"),
        (lambda run: run.export(format="netcdf"), "name a .nc file"),
        (lambda run: run.people, "model.random"),
        (lambda run: hulacli.compare(run), "at least two"),
    ],
)
def test_mistakes_are_input_errors(call, words):
    with pytest.raises(hulacli.InputError, match=words):
        call(markets.binary()[1])


def test_export_and_people(tmp_path):
    run = markets.panel()[1]
    draws, table = run.export(tmp_path / "draws.csv"), run.export(format="latex")
    pd.testing.assert_frame_equal(draws, pd.read_csv(tmp_path / "draws.csv"))
    assert table.equals(run.summary) and table.attrs["text"] + "\n" == hula("export", run.path, "--format=latex").stdout
    assert run.people.equals(pd.read_parquet(run.path / "people.parquet")) and len(run.people) == 60


def test_compare(tmp_path):
    run = markets.binary()[1]
    other = shutil.copytree(run.path, tmp_path / "other")
    table, answer = hulacli.compare([run, other]), json.loads(hula("compare", run.path, other, "--json").stdout)
    assert table[list(answer["loo"][0])].to_dict("records") == answer["loo"]
    assert table["in_log_score"][1] == run.scores["in"]["log_score"] and table["elpd"].notna().all()


def test_predictions_in_csv_are_pythons_to_seven_digits():
    run = markets.binary()[1]
    printed = pd.read_csv(io.StringIO(hula("predict", run.path).stdout), dtype=str)
    assert (
        list(map(float, printed["p_B"]))
        == [float(f"{value:.7g}") for value in run.predict()["p_B"]]
        != list(run.predict()["p_B"])
    )


def test_a_notebook_shows_progress_and_then_the_table(tmp_path, monkeypatch, caplog):
    lines, log = [], logging.getLogger("hulacli")
    handle = SimpleNamespace(update=lambda bundle, raw: lines.append(bundle["text/plain"]))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: handle))
    shell = SimpleNamespace(kernel=True)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_UPDATES", 0)
    caplog.set_level(logging.NOTSET, "hulacli")  # a command that ran earlier in this process has set it
    table = simulate_choices(100, 2).rename(columns={"price_B": "price_<b>"}).replace({"B": "<b>"})
    page = hulacli.fit(choice_config(table, QUICK | {"iterations": 20}), table, output=tmp_path)._repr_html_()
    assert "hula: iteration 20 of 20" in lines and lines[-1] == ""
    assert not log.level and not log.filters and all(record.levelno > logging.INFO for record in caplog.records)
    assert "intercept[&lt;b&gt;]" in page and "<b>" not in page and "Do not trust" in page
