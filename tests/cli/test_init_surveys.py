"""`hula init` on the exports of survey tools."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.data import exports
from tests.data.exports import BY_TASK, DESIGN, MATCH, STUDY, by_task, in_place
from tests.data.reading import as_csv, changed
from tests.support import hula


@pytest.fixture
def started(tmp_path):
    """The config's blocks, its text, and the number of cases that a dry run of it finds."""

    def start(table, *options, edit=str):
        result = hula("init", as_csv(tmp_path, table), *options)
        assert result.exit_code == 0, result.stderr
        (tmp_path / "config.yaml").write_text(edit(result.stdout), encoding="utf-8")
        facts = hula("fit", tmp_path / "config.yaml", "--dry-run", "--json")
        assert facts.exit_code == 0, facts.stderr
        config = yaml.safe_load(result.stdout)
        return config["data"], config["model"], result.stdout, json.loads(facts.stdout)["cases"]["in"]

    return start


def test_a_row_for_each_respondent(started):
    data, model, _, cases = started(changed(exports.respondents(), "choice_t2", 3, None).assign(age=np.arange(40) % 9))
    assert (data["choice"], data["person"], model["attributes"], cases) == ("choice_t{task}", "resp", BY_TASK, 159)


def test_flags_for_each_task_and_alternative(started):
    table = exports.respondents("{name}_{alt}_{task}")
    flags = {f"chose_{k}_{task}": (table[f"choice_t{task}"] == k) * 1 for task in range(1, 5) for k in (1, 2, 3)}
    data, model, _, cases = started(table.filter(regex="^(?!choice)").assign(**flags))
    assert (data["choice"], model["attributes"]["price"], cases) == ("chose_{alt}_{task}", "price_{alt}_{task}", 160)


def test_other_questions_numbered_on_from_the_tasks(started):
    table = exports.respondents().rename(columns=lambda x: x.replace("choice_t", "Q")).assign(Q5=np.arange(40) % 7)
    data, model, _, cases = started(table)
    assert (data["tasks"], model["attributes"], cases) == ([1, 2, 3, 4], BY_TASK, 160)


def test_qualtrics(started):
    table = exports.qualtrics().rename(columns={f"Q{k}": f"Q{k + 2}" for k in range(1, 5)} | {"resp": "ResponseId"})
    table = table.replace({f"Q{k}": {1: "Offer 1", 2: "Offer 2", 3: "Offer 3"} for k in range(3, 7)}).assign(
        Q1="I agree"
    )
    data, model, _, cases = started(changed(table, "Q4", range(12), "Neither"))
    assert (data["layout"], data["choice"], data["tasks"]) == ("qualtrics", "Q{task}", [3, 4, 5, 6])
    assert (data["person"], model["outside"], cases) == ("ResponseId", "Neither", 160)
    assert list(model["attributes"]) == ["brand", "price"]


def test_answers_and_their_design(started, tmp_path):
    assert "--design FILE" in started(exports.answers())[2]
    DESIGN.to_csv(tmp_path / "design.csv", index=False)
    table = exports.answers().join(by_task(2 - in_place(1, "buys"), "CBC_Random{}_none"))
    data, model, _, cases = started(table, "--design", tmp_path / "design.csv")
    assert (data["design"]["match"], data["alternative"], cases) == (MATCH, "Concept", 160)
    assert data["would_buy"] == "`CBC_Random{task}_none` == 1" and list(model["attributes"]) == ["brand", "price"]


def test_best_worst_is_of_items_and_not_of_their_places(started):
    items = np.concatenate([np.random.default_rng(k).permutation(7)[:3] + 1 for k in range(160)])
    table = exports.best_worst()[["resp", "task", "alt", "best", "worst"]].rename(columns={"alt": "position"})
    data, model, _, cases = started(changed(table.assign(item=items), "worst", range(3), 0))
    assert (data["best"], data["worst"], data["alternative"], cases) == ("best", "worst", "item", 159)
    assert not model["attributes"] and "outside" not in model
    wide = pd.DataFrame(items.reshape(-1, 3), columns=["item_1", "item_2", "item_3"])
    data, model, _, cases = started(wide.assign(most=items[STUDY.place == 1], least=items[STUDY.place == 3]))
    assert (data["worst"], cases, model["attributes"]) == ("least", 160, None) and "item_3 ==" in model["available"]


def test_dual_response_and_quantities(started):
    data, model, _, cases = started(exports.dual_response())
    assert (data["choice"], data["would_buy"], model["outside"], cases) == ("chosen", "would_buy", "none", 160)
    data, model, _, cases = started(exports.quantities())
    assert (data["quantity"], list(model["attributes"]), cases) == (
        "units",
        ["brand", "price"],
        (STUDY.units > 0).sum(),
    )


def test_the_offered_logit_and_log_normal_price_can_be_taken_up(started):
    def edit(text):
        for key in ("type", "random", "sign"):
            assert f"  # {key}: " in text
            text = text.replace(f"  # {key}: ", f"  {key}: ")
        return text.replace("  covariance:", "  # covariance:")

    assert "# sign: {price: negative}" in started(exports.TIDY, edit=edit)[2]


def test_best_and_worst_as_one_column_of_scores(started):
    table = exports.best_worst()
    data, _, _, cases = started(table.assign(score=table.pop("best") - table.pop("worst")))
    assert (data["rank"], data["alternative"], cases) == ("-`score`", "alt", 160)


@pytest.mark.parametrize(("first", "screener", "wording"), [(11, "Q5", "{}"), (2, "Q1", "Offer {}")])
def test_a_screener_is_not_taken_for_a_qualtrics_task(started, first, screener, wording):
    table, tasks = exports.qualtrics(), list(range(first, first + 4))
    answers = {f"Q{new}": table.pop(f"Q{old}").map(wording.format) for old, new in enumerate(tasks, 1)}
    assert started(table.assign(**answers, **{screener: 1 + np.arange(40) % 2}))[0]["tasks"] == tasks
