import json

import numpy as np
import pandas as pd
import pytest
import yaml

from hulacli.data.guessing import roles
from tests.data.reading import as_csv, changed, lengthened, purchases
from tests.data.surveys import labelled, only, survey, ticked, widened, without_none
from tests.support import hula, long_form, simulate_choices, simulate_panel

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
    monkeypatch.setattr(roles, "batch_rows", lambda columns: sample)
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


ROWS = survey(40, 5)
SURVEYS = {
    "blank none": ROWS,
    "dashes": ROWS.astype({"price": object}).fillna("-"),
    "zeros, and x": ticked(ROWS.fillna(0)),
    "named none": ROWS.replace({"concept": {1: "A", 2: "B", 3: "C", 4: "None of these"}}),
    "no rows": without_none(ROWS),
    "unnumbered": ROWS.drop(columns="concept"),
    "label": labelled(ROWS).sample(frac=1, random_state=0),
    "label first, unnumbered, no rows": without_none(only(labelled(ROWS), ROWS.concept == 1)).drop(columns="concept"),
    "three ids": ROWS.assign(wave=ROWS.task // 3, task=ROWS.task % 3),
    "other names": ROWS.rename(columns={"task": "q", "concept": "c", "chosen": "v9"}),
    "flags": widened(ROWS),
    "flags, none for none": widened(ticked(ROWS)).drop(columns="chosen_4"),
    "wide label": widened(labelled(ROWS)).drop(columns=["chosen_2", "chosen_3", "chosen_4"]),
}


@pytest.mark.parametrize("form", SURVEYS)
def test_a_survey_in_any_form(started, form):
    config, facts, _ = started(SURVEYS[form].rename(columns={} if "flags" in form else {"chosen_1": "chosen"}))
    outside = facts["model"]["outside"]
    assert facts["cases"] == {"in": 200} and config["data"]["person"] == "respondent"
    assert facts["parameters"] == [f"intercept[{outside}]", "brand=Elm", "brand=Oak", "price"]
    assert facts["model"]["shares"][outside] == ROWS.chosen[ROWS.concept == 4].mean()


def test_dummies_for_every_brand_stand_for_the_outside_intercept(started):
    dummies = {name: (ROWS.brand == name) * 1 for name in ("Ash", "Elm", "Oak")}
    config, facts, _ = started(ROWS.assign(**dummies).drop(columns="brand").fillna(0))
    assert facts["parameters"] == ["price", *dummies] and config["model"]["outside"] == 4


def test_codes_are_fitted_as_levels_and_a_price_is_not(started):
    rows = ROWS.assign(brand=ROWS.brand.rank(method="dense"), price=ROWS.price.rank(method="dense"))
    assert started(rows)[1]["parameters"][1:] == ["brand=2", "brand=3", "price"]


def test_tasks_with_only_empty_flags_chose_none(started):
    facts = started(without_none(only(ROWS, labelled(ROWS).chosen != 4)))[1]
    assert facts["cases"] == {"in": 200} and facts["model"]["shares"]["none"] == ROWS.chosen[ROWS.concept == 4].mean()


@pytest.mark.parametrize("name", ["profileID", "stimulus"])
@pytest.mark.parametrize("form", ["long", "unnumbered", "wide"])
def test_a_profiles_number_is_no_attribute(started, name, form):
    rows = ROWS.assign(**{name: ROWS.groupby(["brand", "price"]).ngroup() + 1}).iloc[:, ::-1]
    table = widened(rows) if form == "wide" else rows.drop(columns=["concept"] * (form != "long"))
    assert sorted(started(table)[1]["parameters"]) == ["brand=Elm", "brand=Oak", "intercept[4]", "price"]


@pytest.mark.parametrize("long", [False, True])
def test_an_attribute_that_only_some_alternatives_have(started, long):
    rows = LONG.assign(wait=(LONG.index % 7.0).where(LONG.alt != "A"))
    waits = rows.pivot(index="id", columns="alt", values="wait").add_prefix("wait_")
    config, facts, _ = started(rows if long else WIDE.join(waits, on="id"))
    assert set(config["model"]["attributes"]["wait"]) == {"B", "C"} and facts["cases"] == {"in": 240}


def test_an_attribute_that_only_some_levels_have(started):
    config, facts, _ = started(ROWS.assign(fee=(ROWS.index % 7.0).where(ROWS.brand == "Oak")))
    assert config["model"]["attributes"]["fee"] == "fill(fee, 0)" and facts["cases"] == {"in": 200}


def test_labels_go_with_the_columns_that_have_their_number(started):
    table = SURVEYS["wide label"].rename(columns={"chosen_1": "choice"})
    facts = started(table.assign(choice=table.choice.map("Candidate {}".format).replace("Candidate 4", "Tie")))[1]
    assert {"brand=Elm", "price"} <= set(facts["parameters"]) and facts["model"]["outside"] == "Tie"


def test_an_opt_out_whose_price_matters_keeps_it(started):
    config = started(LONG.replace({"alt": {"C": "opt-out"}}))[0]
    assert "outside" not in config["model"] and config["model"]["attributes"] == {"price": "price"}
    assert started(LONG.replace({"alt": {"C": "opt-out"}}).assign(price=LONG.index % 7))[0]["model"]["outside"]


@pytest.mark.parametrize("form", ["ranks", "places", "top places", "top ranks", "words"])
def test_ranks_are_told_from_places(started, form):
    random = np.random.default_rng(0)
    prices, names = random.uniform(1, 4, (200, 4)), list("ABCD" if form == "words" else "1234")
    places = (prices + random.normal(size=prices.shape)).argsort()
    values = {"words": np.array(names)[places], "places": places + 1, "top places": places[:, :3] + 1}
    values |= {"ranks": (ranks := places.argsort() + 1), "top ranks": np.where(ranks < 3, ranks, np.nan)}
    columns = {f"rank_{k + 1}": each for k, each in enumerate(values[form].T)}
    config, facts, _ = started(pd.DataFrame(columns | {f"price_{name}": each for name, each in zip(names, prices.T)}))
    assert config["data"]["rank"] == ("rank_{alt}" if "ranks" in form else list(columns))
    assert "price" in facts["parameters"]


def test_numbered_brands_keep_their_intercepts(started):
    table = simulate_choices(600).replace({"brand": {"A": 1, "B": 2, "C": 3}})
    table = table.rename(columns={"price_A": "price1", "price_B": "price2", "price_C": "price3"})
    assert "intercepts" not in started(table)[0]["model"]


def coded(codes, price=-2.0, names=("CAR", "BUS", "RAIL")):
    table = simulate_choices(400, len(names), price=price).replace({"brand": dict(zip("ABC", codes))})
    return table.rename(columns={"brand": "choice"} | {f"price_{k}": f"{name}_cost" for k, name in zip("ABC", names)})


@pytest.mark.parametrize("codes", [(1, 2, 3), (3, 1, 2), (0, 2, 1)])
def test_codes_get_the_names_that_the_choices_show(started, codes):
    config, facts, text = started(coded(codes))
    assert config["model"]["alternatives"] == dict(zip(codes, ("CAR", "BUS", "RAIL"))) and "cost" in facts["parameters"]
    assert "# CHECK: The codes are named" in text


def test_codes_from_0_go_with_columns_from_1(started):
    assert started(coded((0, 1, 2), names=("p1", "p2", "p3")))[0]["model"]["alternatives"] == {
        0: "p1",
        1: "p2",
        2: "p3",
    }
    table = coded((0, 1, 2)).rename(columns={"CAR_cost": "cost1", "BUS_cost": "cost2", "RAIL_cost": "cost3"})
    assert started(table)[0]["model"]["alternatives"] == {0: 1, 1: 2, 2: 3}


def test_a_rare_code_without_columns_is_filtered_out(started):
    config, facts, _ = started(changed(coded((3, 1, 2)), "choice", [4, 9], 0))
    assert config["data"]["where"] == "choice != 0" and facts["cases"] == {"in": 398}


@pytest.mark.parametrize(
    ("table", "doubt"),
    [
        (coded((1, 2, 3), price=0), "does not show which value of 'choice' goes with which of CAR, BUS, RAIL"),
        (coded((1, 2), names=("CAR", "BUS")), "does not show which value"),
        (ROWS.drop(columns=["task", "concept"]).sample(frac=1, random_state=0), "taken as a yes-or-no choice"),
        (ROWS.assign(brand=ROWS.brand.map({"Ash": 1, "Elm": 2, "Oak": 3})), "brand: taken as categories"),
        (ROWS.assign(chosen=ROWS.chosen * ROWS.age), "each 'respondent' with 'task' has a row for each 'concept'"),
        (ROWS.assign(weight=ROWS.respondent**0.5), "'weight' looks like a sampling weight"),
        (changed(ROWS, "price", [0, 9], 99999), "set `data.missing_codes: [99999]`"),
    ],
)
def test_what_is_in_doubt_is_said(tmp_path, table, doubt):
    result = hula("init", as_csv(tmp_path, table))
    assert result.exit_code == 0 and doubt in result.stderr


def test_rankings_are_not_taken_for_choices(tmp_path):
    table = LONG.drop(columns="chosen").assign(place=LONG.groupby("id").price.rank(method="first"))
    result = hula("init", as_csv(tmp_path, table))
    assert yaml.safe_load(result.stdout)["data"]["rank"] == "place" and "in which 1 is best" in result.stderr
    wide = table.pivot(index="id", columns="alt", values=["place", "price"])
    wide.columns = [f"{name}_{alternative}" for name, alternative in wide]
    data = yaml.safe_load(hula("init", as_csv(tmp_path, wide)).stdout)["data"]
    assert data["rank"] == "place_{alt}" and "choice" not in data


def test_a_column_of_unsaved_formulas_is_passed_over_aloud(tmp_path):
    WIDE.assign(spend="=1+1").to_excel(tmp_path / "book.xlsx", index=False)
    result = hula("init", tmp_path / "book.xlsx")
    assert "price_{alt}" in result.stdout and "column 'spend' has a formula with no saved value" in result.stderr
