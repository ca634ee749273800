import json

import numpy as np
import pytest
import yaml

from hulacli.data import guessing
from tests.data.reading import as_csv, changed, lengthened, purchases
from tests.support import hula, long_form, simulate_panel

WIDE = purchases()
LONG = lengthened(WIDE)
OFFERED = (WIDE.id % 3 > 0) | (WIDE.brand == "C")


@pytest.fixture
def started(tmp_path):
    """The config for a table, and what a dry run of it understands."""

    def start(table, *options):
        result = hula("init", as_csv(tmp_path, table), *options)
        assert result.exit_code == 0, result.stderr
        (tmp_path / "config.yaml").write_text(result.stdout, encoding="utf-8")
        facts = hula("fit", tmp_path / "config.yaml", "--dry-run", "--json")
        assert facts.exit_code == 0, facts.stderr
        return yaml.safe_load(result.stdout), json.loads(facts.stdout), result.stdout

    return start


def test_wide_data(started):
    config, facts, text = started(WIDE.rename(columns={"brand": "bought it"}))
    assert config["data"]["choice"] == "bought it" and config["data"]["case"] == "id"
    assert config["model"]["attributes"] == {"price": "price_{alt}"} and facts["cases"] == {"in": 240}
    assert "# characteristics: [income, region]" in text


def test_the_choice_is_found_from_the_other_columns_names(started):
    assert started(WIDE.rename(columns={"brand": "v1"}).iloc[:, ::-1])[0]["data"]["choice"] == "v1"


def test_availability(started):
    config, facts, _ = started(WIDE.assign(A_AV=1, B_AV=1, C_AV=OFFERED * 1, price_C=WIDE.price_C.where(OFFERED)))
    assert config["model"]["available"] == "{alt}_AV" and "price" in facts["parameters"]
    assert facts["cases"] == {"in": 240}


@pytest.mark.parametrize("order", [["id"], ["alt"], ["price"]])
@pytest.mark.parametrize("sample", [10_000, 200])
def test_long_data_in_any_order(started, monkeypatch, order, sample):
    monkeypatch.setattr(guessing, "batch_rows", lambda columns: sample)
    config, facts, _ = started(LONG.assign(asc_B=(LONG.alt == "B") * 1).iloc[:, ::-1].sort_values(order))
    assert [config["data"][key] for key in ("case", "alternative", "choice")] == ["id", "alt", "chosen"]
    assert config["model"]["attributes"] == {"price": "price"} and facts["cases"] == {"in": 240}


def test_guesses_that_would_not_fit_become_comments(started):
    table = WIDE.assign(**{f"cents_{name}": 100 * WIDE[f"price_{name}"] for name in "ABC"}, wait_A=1.0, wait_B=2.0)
    config, facts, text = started(changed(table, "price_A", 3, np.nan))
    assert list(config["model"]["attributes"]) == ["price"] and config["data"]["missing"] == "drop"
    assert "collinear" in text and "# wait: {" in text and facts["dropped_cases"] == 1


def test_awkward_labels_and_names(started):
    names = {"A": "no", "B": "=1+1", "C": "a, b]: #c"}
    table = WIDE.replace({"brand": names}).rename(columns={f"price_{k}": f"Price ({v})" for k, v in names.items()})
    _, facts, _ = started(table)
    assert set(facts["model"]["shares"]) == set(names.values()) and "price" in facts["parameters"]


def test_an_unclear_choice_is_asked_for(tmp_path, started):
    table = WIDE[["brand", "region", "income"]].rename(columns={"brand": "v1"})
    result = hula("init", as_csv(tmp_path, table))
    assert result.exit_code == 2 and "--choice" in result.stderr
    assert set(started(table, "--choice", "v1")[1]["model"]["shares"]) == {"A", "B", "C"}


def test_a_file_is_written_once_with_a_relative_path(tmp_path):
    data, output = as_csv(tmp_path, WIDE), tmp_path / "configs" / "new.yaml"
    output.parent.mkdir()
    assert hula("init", data, "-o", output).exit_code == 0
    assert yaml.safe_load(output.read_text())["data"]["path"] == "../data.csv"
    output.write_text("mine")
    assert hula("init", data, "-o", output).exit_code == 2 and output.read_text() == "mine"


def test_standard_input():
    assert yaml.safe_load(hula("init", "-", stdin=WIDE.to_csv()).stdout)["data"]["path"] == "-"


@pytest.mark.parametrize("long", [False, True])
def test_the_person_is_found_and_a_task_that_starts_again_for_each(tmp_path, long):
    table = simulate_panel(80, 6)
    (long_form(table) if long else table).to_csv(tmp_path / "panel.csv", index=False)
    config = yaml.safe_load(hula("init", tmp_path / "panel.csv").stdout)
    assert config["data"]["person"] == "household"
    assert config["data"].get("case") == (["household", "task"] if long else None)
    assert list(config["model"]["attributes"]) == ["price"]
