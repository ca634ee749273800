"""Each form of a survey gives the stored cases of its tidy table, and its faults are named."""

import numpy as np
import pandas as pd
import pytest

from hulacli.data.cells import frames
from hulacli.data.surveys.reshaped import place_in
from tests.data import exports
from tests.data.exports import BY_TASK, CASES, DESIGN, MATCH, MODEL, STUDY, TIDY, by_task, in_place
from tests.data.reading import as_csv, changed, read, refusal

LISTED = MODEL | {"alternatives": ["1", "2", "3"]}
WIDE, NONE = LISTED | {"attributes": BY_TASK}, LISTED | {"outside": "none"}
RESPONDENTS = {"choice": "choice_t{task}", "person": "resp"}
QUALTRICS = {"choice": "Q{task}", "layout": "qualtrics", "person": "resp"}
BEST_WORST = {"choice": None, "best": "best", "worst": "worst"}
DUAL = CASES | {"choice": "chosen", "would_buy": "would_buy"}
UNITS = CASES | {"choice": None, "quantity": "units"}


def stored(reading, without=()):
    """The training cases in an order that does not depend on how they were read."""
    arrays = [x for (part, name), x in sorted(reading.arrays.items()) if part == "in" and name not in without]
    columns = [np.frombuffer(each, np.uint8).reshape(reading.state["rows"], -1) for each in arrays]
    return reading.names, sorted(map(bytes, np.hstack(columns)))


def tidy(table=TIDY, model=LISTED, **keys):
    return stored(read(table, model, **CASES | {"choice": "chosen"} | keys))


@pytest.fixture
def joined(tmp_path):
    """The keys for answers with this design."""

    def keys(design=DESIGN, **more):
        design.sample(frac=1, random_state=0).sort_index(key=lambda x: x % 7).to_csv(
            tmp_path / "design.csv", index=False
        )
        own = {"design": {"path": str(tmp_path / "design.csv"), "match": MATCH}, "alternative": "Concept"}
        return {"choice": "CBC_Random{task}", "person": "resp"} | own | more

    return keys


@pytest.mark.parametrize("batch", [frames.BATCH_ROWS, 64])
def test_reshaped_forms_give_the_tidy_cases(joined, tmp_path, monkeypatch, batch):
    monkeypatch.setattr(frames, "BATCH_ROWS", batch)
    assert stored(read(exports.respondents(), WIDE, **RESPONDENTS)) == tidy()
    assert stored(read(as_csv(tmp_path, exports.qualtrics()), LISTED, **QUALTRICS)) == tidy()
    assert stored(read(exports.qualtrics().iloc[::-1, ::-1], LISTED, **QUALTRICS)) == tidy()
    assert stored(read(exports.answers(), LISTED, **joined())) == tidy()


def test_tasks_may_be_padded_flagged_filtered_and_in_expressions():
    table = exports.respondents("{name}_{alt}_{task:02}")
    flags = {f"pick_{task}_{alt}": (table[f"choice_t{task}"] == alt) * 1 for task in range(1, 5) for alt in (1, 2, 3)}
    model = LISTED | {"attributes": {"brand": "brand_{alt}_{task}", "price": "2 * price_{alt}_{task} / 2"}}
    found = read(table.assign(**flags), model, choice="pick_{task}_{alt}", person="resp", where="task > 1")
    assert stored(found) == tidy(where="task > 1")


def test_skipped_tasks_are_left_out_and_counted(joined):
    wanted = tidy(TIDY[~((TIDY.resp == 3) & (TIDY.task == 2))])
    for table, column, model, keys in [
        (changed(exports.respondents(), "price_t2_1", 2, None), "choice_t2", WIDE, RESPONDENTS),
        (exports.qualtrics(), "Q2", LISTED, QUALTRICS),
        (exports.answers(), "CBC_Random2", LISTED, joined()),
    ]:
        for empty in (None, -99):
            found = read(changed(table, column, 2, empty), model, **keys, missing_codes=[-99])
            assert stored(found) == wanted and "no answer are left out: 1." in found.warnings


def test_qualtrics_with_its_headings_worded_answers_and_other_questions(tmp_path):
    table = exports.qualtrics().rename(columns={f"Q{k}": f"Q{k + 1}" for k in range(1, 5)}).assign(Q1=1)
    table = table.replace({f"Q{k}": {1: "Option A", 2: "Option B", 3: "Option C"} for k in range(2, 6)})
    headings = pd.DataFrame(
        [[f"About {x}" for x in table], [f'{{"ImportId":"{x}"}}' for x in table]], columns=table.columns
    )
    path = as_csv(tmp_path, pd.concat([headings, table]))
    assert stored(read(path, LISTED, **QUALTRICS, tasks=[2, 3, 4, 5])) == tidy()
    assert "no task has the number of Q5" in read(path, LISTED, **QUALTRICS).warnings


def test_only_an_answer_that_names_one_concept_is_taken_for_it():
    assert [place_in(x) for x in ("2", "Candidate 2", "Concept2", "Offer #2", "B", "I prefer Option B")] == [2] * 6
    assert not any(map(place_in, ("N/A", "Neither A nor B", "None of the 3", "-1", "1.5", "Yes", "1 or 2")))


def test_faults_in_a_respondents_row_name_the_row_and_the_task(tmp_path):
    table = exports.respondents()
    message = refusal(as_csv(tmp_path, changed(table, "price_t3_2", 4, "cheap")), WIDE, **RESPONDENTS)
    assert "row 5 (line 6), task 3" in message and "cheap" in message
    assert "no column 'price_t3_2'" in refusal(table.drop(columns="price_t3_2"), WIDE, **RESPONDENTS)
    assert "no column 'answer{task}'" in refusal(table, WIDE, choice="answer{task}")
    assert "none of Qualtrics's conjoint fields" in refusal(table, LISTED, **QUALTRICS)
    twice = changed(exports.qualtrics(), "F-2-2", 0, "price")
    assert "task 2: the attribute 'price' is listed twice" in refusal(twice, LISTED, **QUALTRICS)
    assert "attributes are brand, price" in refusal(exports.qualtrics(), MODEL | {"attributes": ["size"]}, **QUALTRICS)


def test_a_design_may_serve_a_row_for_each_task_be_wide_or_lack_none(joined):
    table = STUDY[STUDY.chosen == 1][["resp", "version", "task", "alt"]].rename(columns={"version": "sys_CBCVersion"})
    assert stored(read(table, LISTED, **joined(choice="alt"))) == tidy()
    wide = DESIGN.pivot(index=["Version", "Task"], columns="Concept")
    wide = wide.set_axis([f"{name}{alt}" for name, alt in wide.columns], axis=1).reset_index()
    model = LISTED | {"attributes": {"brand": "brand{alt}", "price": "price{alt}"}}
    assert stored(read(exports.answers(), model, **joined(wide, alternative=None))) == tidy()
    answers, model = exports.answers().assign(CBC_Random2=4), LISTED | {"outside": "4"}
    nones = TIDY.assign(chosen=TIDY.chosen * (TIDY.task != 2))
    assert stored(read(answers, model, **joined())) == tidy(nones, model)


def test_faults_in_a_design_name_its_file_and_row(joined):
    def fault(design, table=None, **keys):
        return refusal(exports.answers() if table is None else table, LISTED, **joined(design, **keys))

    message = fault(pd.concat([DESIGN, DESIGN.iloc[[4]]]))
    assert "design.csv, rows" in message and "more than one row where Version is '1', Task is '2'" in message
    message = fault(DESIGN.drop(index=[3, 4, 5]))
    assert "rows 1 (counting from 1), 6" in message and "task 2: " in message and "design.csv has no row" in message
    unchosen = DESIGN.drop(index=DESIGN.query("Version == 1 and Task == 2").index[0])
    assert "design.csv, rows" in fault(unchosen) and "has 2 rows, and most tasks have 3" in fault(unchosen)
    assert "design.csv, row" in fault(changed(DESIGN, "price", 7, None))
    assert "have a column 'price'" in fault(DESIGN, exports.answers().assign(price=1))
    preview = changed(exports.answers(), "sys_CBCVersion", 0, 99)
    assert "sys_CBCVersion is 99" in fault(DESIGN, preview).replace("'", "")
    assert stored(read(preview, LISTED, **joined(where="resp > 1"))) == tidy(where="resp > 1")


def test_best_and_worst_are_a_ranking_and_a_position(joined):
    found = read(exports.best_worst(), LISTED, **CASES | BEST_WORST)
    assert stored(found, ["worst"]) == tidy(TIDY.assign(place=STUDY.place), choice=None, rank="place")
    assert (found.array("worst", np.uint8) == found.array("rank", np.uint8).reshape(-1, 3).argmax(axis=1)).all()
    labels = TIDY.assign(best=in_place(1).repeat(3).to_numpy(), worst=in_place(3).repeat(3).to_numpy())
    assert stored(read(labels, LISTED, **CASES | BEST_WORST)) == stored(found)
    both = by_task(in_place(1), "M_{}_b").join(by_task(in_place(3), "M_{}_w"))
    keys = {"choice": None, "best": "M_{task}_b", "worst": "M_{task}_w"}
    assert stored(read(exports.answers().join(both), LISTED, **joined(**keys))) == stored(found)
    assert stored(read(exports.respondents().join(both), WIDE, person="resp", **keys)) == stored(found)


def test_a_best_that_is_the_worst_is_refused_and_one_alone_is_missing():
    table, keys = exports.best_worst(), CASES | BEST_WORST
    same = table.assign(worst=np.where(table.index // 3 == 2, table.best, table.worst))
    row = same.index[(same.best == 1) & (same.worst == 1)][0]
    assert f"row {row + 1} (counting from 1): '{same.alt[row]}' is both the best" in refusal(same, LISTED, **keys)
    halves = changed(changed(table, "worst", [0, 1, 2], 0), "best", [3, 4, 5], 0)
    assert "needs both its best and its worst" in refusal(halves, LISTED, **keys)
    assert stored(read(halves, LISTED, **keys, missing="drop")) == stored(read(table[6:], LISTED, **keys))
    assert "says that it is not available" in refusal(table, LISTED | {"available": "1 - worst"}, **keys)
    assert read(table, LISTED | {"available": "best + worst"}, **keys).cases == 160


def test_a_dual_response_puts_none_above_or_below_the_choice():
    ranks = TIDY.assign(place=np.where(TIDY.chosen == 1, 2, 3))
    nones = STUDY[::3].assign(alt="none", brand=None, price=None, chosen=0, place=np.where(STUDY.buys[::3], 3, 1))
    wanted = tidy(pd.concat([ranks, nones[ranks.columns]]).astype({"alt": str}), NONE, choice=None, rank="place")
    table = exports.dual_response()
    for answers in [
        table.would_buy,
        table.would_buy.where(table.chosen == 1),
        table.would_buy.where(table.alt == 1),
        table.chosen * STUDY.buys,
        table.would_buy.map({"yes": "Yes, I would", "no": "No, I would not"}),
    ]:
        assert stored(read(table.assign(would_buy=answers), NONE, **DUAL)) == wanted
    own_rows = pd.concat([table, nones[TIDY.columns]]).astype({"alt": str})
    assert stored(read(own_rows, NONE, **DUAL)) == wanted
    coded = exports.respondents().join(by_task(2 - in_place(1, "buys"), "buy{}"))
    model = NONE | {"attributes": BY_TASK}
    assert stored(read(coded, model, **RESPONDENTS, would_buy="buy{task} == 1")) == wanted
    assert 'as in "`buy{task}` == 1"' in refusal(coded, model, **RESPONDENTS, would_buy="buy{task}")


def test_faults_of_a_dual_response():
    table = exports.dual_response()
    assert "model.outside: none" in refusal(table, LISTED, **DUAL)
    assert "both yes and no" in refusal(changed(table, "would_buy", [0, 1], ["yes", "no"]), NONE, **DUAL)
    assert "`would_buy` is missing" in refusal(changed(table, "would_buy", [0, 1, 2], None), NONE, **DUAL)
    assert read(changed(table, "chosen", [0, 1, 2], 0), NONE, **DUAL, missing="drop").dropped == 1


def test_quantities_are_counted_choices_and_a_task_is_held_out_whole():
    table = exports.quantities()
    picks = table.query("units > 0")[["resp", "task", "alt", "units"]].rename(columns={"alt": "pick"})
    picks = picks.merge(table.drop(columns="units")).eval("chosen = alt == pick")
    wanted = tidy(picks, case=["resp", "task", "pick"], count="units")
    assert stored(read(table, LISTED, **UNITS)) == wanted
    assert stored(read(table.assign(units=table.units.where(table.units > 0)), LISTED, **UNITS)) == wanted
    held = read(table.assign(units=2), LISTED, **UNITS, holdout=0.25)
    assert (np.frombuffer(held.arrays["out", "choice"], np.uint8).reshape(40, 3) == [0, 1, 2]).all()
    for value, finding in {-1: "negative", 1.5: "not a whole number", None: "is missing"}.items():
        message = refusal(changed(table, "units", 4, value), LISTED, **UNITS)
        assert "row 5 " in message and finding in message
    assert "needs rows of its own" in refusal(table, NONE, **UNITS)
    assert "says that it is not available" in refusal(table, LISTED | {"available": "price < 8"}, **UNITS)


@pytest.mark.parametrize(
    ("keys", "finding"),
    [
        ({"choice": None, "best": "b"}, "go together"),
        ({"best": "b", "worst": "w"}, "either `choice` or `best`"),
        ({"choice": None, "quantity": "q"}, "is for long data"),
        (UNITS | {"count": "n"}, "either `quantity` or `count`"),
        (BEST_WORST | {"would_buy": "w"}, "goes with `choice`"),
        ({"layout": "qualtrics"}, "needs an answer with {task}"),
        (CASES | RESPONDENTS, "needs a `design`"),
        ({"design": {"path": "design.csv"}}, "design.match: this key is required"),
    ],
)
def test_keys_that_do_not_go_together(keys, finding):
    assert finding in refusal(TIDY, LISTED, **keys)
