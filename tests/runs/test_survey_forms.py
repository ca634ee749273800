"""A run on a survey's export answers as one on its tidy table does."""

import shutil

import numpy as np
import pandas as pd
import pytest

import hulacli
from hulacli.datasets.simulating import simulate
from hulacli.errors import InputError
from hulacli.models.choice.prediction.scenario import ChoicePredictOptions
from tests.data import exports
from tests.data.exports import BY_TASK, CASES, DESIGN, MATCH, STUDY

MODEL = {"type": "multinomial-logit", "intercepts": False, "attributes": ["brand", "price"]}
SAMPLER = {"iterations": 160, "burn_in": 50, "chains": 1, "seed": 1}
JOINED = {"choice": "CBC_Random{task}", "alternative": "Concept", "person": "resp", "design": {"match": MATCH}}
FORMS = {
    "respondents": (exports.respondents(), {"choice": "choice_t{task}", "holdout": "last"}, {"attributes": BY_TASK}),
    "qualtrics": (exports.qualtrics(), {"choice": "Q{task}", "layout": "qualtrics", "weight": "1 + resp % 2"}, {}),
    "best-worst": (exports.best_worst(), CASES | {"best": "best", "worst": "worst"}, {}),
    "dual": (exports.dual_response(), CASES | {"choice": "chosen", "would_buy": "would_buy"}, {"outside": "none"}),
    "quantities": (exports.quantities(), CASES | {"quantity": "units"}, {}),
}


def fitted(output, table, data, model=(), **more):
    config = {"data": {"person": "resp"} | data, "model": MODEL | dict(model), "sampler": SAMPLER}
    return hulacli.fit(config, table, output=output, **more)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_predicts_every_task_and_keeps_a_sample(form, tmp_path):
    table, data, model = FORMS[form]
    run = fitted(tmp_path / "run", table, data, model)
    unanswered = table.filter(regex=r"^(?!choice|chosen|Q|best|worst|would_buy|units)")
    found = run.predict(unanswered).sort_values(["resp", "task"])
    assert found[["resp", "task"]].to_numpy().tolist() == STUDY[["resp", "task"]][::3].to_numpy().tolist()
    means = run.summary["mean"]
    utility = STUDY.price * means["price"] + sum((STUDY.brand == x) * means[f"brand={x}"] for x in ("Bb", "Cc"))
    odds = np.log(found.p_2 / found.p_1).to_numpy()
    assert odds == pytest.approx(utility[1::3].to_numpy() - utility[::3].to_numpy(), abs=0.15)
    assert (run.path / "report.html").exists()
    before = run.effects(withdraw="1", cases=50)
    (run.path / "input.data").unlink()
    pd.testing.assert_frame_equal(run.effects(withdraw="1", cases=50), before)


def test_quantities_are_scored_by_their_picks_and_ranked_only_with_their_like(tmp_path):
    table, data, _ = FORMS["quantities"]
    run, other = (fitted(tmp_path / base, table, data, {"base": base}) for base in "12")
    options = ChoicePredictOptions(scores={})
    assert sum(map(len, run.predictions(table, options))) == 160
    assert options.scores["cases"] == run.scores["in"]["cases"] == STUDY.units.sum()
    assert options.scores["log_score"] == pytest.approx(run.scores["in"]["log_score"], abs=1e-3)
    assert run.effects(withdraw="1").attrs["population"] == (STUDY.groupby(["resp", "task"]).units.sum() > 0).sum()
    assert hulacli.compare(run, other)["difference_error"].max() < 2
    best_worst = exports.best_worst()
    runs = [fitted(tmp_path / "3", best_worst, FORMS["best-worst"][1])]
    runs.append(fitted(tmp_path / "4", best_worst, CASES | {"best": "worst", "worst": "best"}))
    with pytest.raises(InputError, match=r"data\.best is"):
        hulacli.compare(runs)


def test_a_habit_predicts_respondents_without_answers(tmp_path):
    table = exports.respondents()
    run = fitted(tmp_path, table, {"choice": "choice_t{task}"}, {"attributes": BY_TASK, "habit": True})
    assert len(run.predict(table.filter(regex="^(?!choice)"))) == 160


def test_a_design_is_part_of_the_data_and_may_move(tmp_path):
    def placed(name):
        return JOINED | {"design": {"match": MATCH, "path": str(tmp_path / name)}}

    DESIGN.to_csv(tmp_path / "design.csv", index=False)
    table = exports.answers()
    run = fitted(tmp_path / "run", table, placed("design.csv"))
    before = run.predict()
    assert list(before)[:3] == ["row", "task", "resp"] and str(tmp_path) not in (run.path / "report.html").read_text(
        "utf-8"
    )
    shutil.move(tmp_path / "design.csv", tmp_path / "moved.csv")
    with pytest.raises(InputError, match="design is no longer at"):
        run.predict(table)
    assert run.predict(table, overrides=f"data.design.path={tmp_path / 'moved.csv'}").equals(before)
    assert fitted(run.path, table, placed("moved.csv")).predict().equals(before)
    with pytest.raises(InputError, match=r"contents of data\.design have changed"):
        fitted(run.path, table, JOINED, design=DESIGN.assign(price=DESIGN.price + 1))
    own = fitted(tmp_path / "own", table, JOINED, design=DESIGN)
    assert hulacli.fit(own.path / "config.yaml").predict(table.filter(regex="^(?!CBC)")).equals(before)


def test_simulate_and_other_models_refuse_the_forms_by_name(tmp_path):
    with pytest.raises(InputError, match=r"data\.best: `hula simulate` does not"):
        simulate({"data": FORMS["best-worst"][1], "model": MODEL, "simulate": {"cases": 9}}, tmp_path / "x.csv")
    config = {"data": CASES | {"quantity": "units"}, "model": {"type": "tobit", "outcome": "price", "lower": 0}}
    with pytest.raises(InputError, match=r"data\.quantity: model\.type tobit cannot"):
        hulacli.fit(config, exports.quantities(), output=tmp_path / "run")
