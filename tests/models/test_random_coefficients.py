import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hulacli
from benchmarks.models_data import PANEL, PANEL_TRUTH, spending
from tests.models.families import NO_RULE, assert_recovers, fitted, learned, refusal
from tests.support import QUICK


def joint(rows, values, random=("intercept", "month")):
    """The mean and covariance of one group's outcomes, from the reported parameters."""
    rows = rows.assign(intercept=1)
    fixed = [name for name in ("intercept", "month", "promotion") if name in values]
    correlation = [[values.get(f"corr[{a},{b}]", values.get(f"corr[{b},{a}]", 1)) for a in random] for b in random]
    loaded = rows[list(random)].to_numpy() * [values[f"sd[{name}]"] for name in random]
    covariance = loaded @ correlation @ loaded.T + values["sigma"] ** 2 * np.eye(len(rows))
    return rows[fixed].to_numpy() @ [values[name] for name in fixed], covariance


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"random": ["month"]},
        {"random": ["promotion", "intercept", "month"]},
        {"intercept": False, "random": ["month"]},
    ],
)
def test_the_likelihood_is_scipys_in_any_order_of_rows(tmp_path, change):
    frame, block = spending(15).sample(frac=1, random_state=0), PANEL | change
    model, posterior = learned(tmp_path, frame, block)
    theta = np.random.default_rng(0).normal(0, 0.5, posterior.dimension)
    values = dict(zip(model.parameters, model.report(theta[None])[0]))
    expected = sum(
        stats.multivariate_normal.logpdf(rows["spend"], *joint(rows, values, block["random"]))
        for _, rows in frame.groupby("customer")
    )
    found = posterior.log_likelihood(theta, NO_RULE)[0] - len(frame) * np.log(model.scaling.scale)
    assert found == pytest.approx(expected, rel=1e-10)


def test_auto_recovers_the_truth(tmp_path):
    run = fitted(tmp_path, spending(600), PANEL)
    assert run.record["method"] == "hmc"
    assert_recovers(run, PANEL_TRUTH)


def test_a_moved_run_predicts_known_and_new_groups_by_the_closed_form(tmp_path):
    frame = spending(21).assign(customer=lambda frame: "c" + frame["customer"].astype(str))
    is_new = (frame["customer"] == "c21") | ((frame["customer"] == "c3") & (frame["month"] >= 2))
    train, new = frame[~is_new], frame[is_new]
    fitted(tmp_path, train, PANEL, QUICK | {"iterations": 60}, test=new).path.rename(tmp_path / "moved")
    (tmp_path / "moved" / "input.data").unlink()
    run = hulacli.load(tmp_path / "moved")
    predictions, log_density = run.predict(new.drop(columns="spend")), 0
    for name, rows in new.groupby("customer"):
        seen = train[train["customer"] == name]
        old, later, means, variances, logs = slice(len(seen)), slice(len(seen), None), [], [], []
        for values in run.draws.to_dict("records"):
            mean, covariance = joint(pd.concat([seen, rows]), values)
            gain = covariance[later, old] @ np.linalg.inv(covariance[old, old])
            means.append(mean[later] + gain @ (seen["spend"] - mean[old]))
            left = covariance[later, later] - gain @ covariance[old, later]
            variances.append(left.diagonal())
            logs.append(stats.multivariate_normal.logpdf(rows["spend"], means[-1], left))
        found = predictions[predictions["group"] == name]
        assert (found["known"] == (name == "c3")).all()
        np.testing.assert_allclose(found["predicted"], np.mean(means, axis=0))
        np.testing.assert_allclose(found["sd"] ** 2, np.mean(variances, axis=0) + np.var(means, axis=0))
        assert np.allclose(found["predicted"], found["population"]) == (name == "c21")
        log_density += special.logsumexp(logs, b=1 / len(logs))
    naive = stats.norm(train["spend"].mean(), train["spend"].std(ddof=0))
    assert run.scores["out"] == pytest.approx(
        {
            "cases": 2,
            "log_score": log_density / len(new),
            "naive_log_score": naive.logpdf(new["spend"]).mean(),
            "rmse": np.sqrt(np.mean((new["spend"].to_numpy() - predictions["predicted"]) ** 2)),
            "naive_rmse": np.sqrt(np.mean((new["spend"] - naive.mean()) ** 2)),
        }
    )
    (run.path / "model.npz").write_bytes(b"PK damaged")
    with pytest.raises(hulacli.InputError, match="model.npz is missing or damaged"):
        hulacli.load(run.path).predict(new)


def test_the_holdout_takes_whole_groups(tmp_path):
    frame = spending(40).sample(frac=1, random_state=0)
    predictions = fitted(tmp_path, frame, PANEL, QUICK | {"iterations": 20}, holdout=0.25).predict()
    assert predictions["group"].nunique() == 10 and not predictions["known"].any()
    assert list(predictions["row"]) == list(1 + np.flatnonzero(frame["customer"].isin(predictions["group"])))


@pytest.mark.parametrize(
    ("frame", "change", "warning"),
    [
        (spending(3), {}, "With 3 groups"),
        (spending(30).query("month < 2"), {}, "No group has more rows"),
        (spending(30), {"covariates": {"odd": "customer % 2"}, "random": ["intercept", "odd"]}, "Only the prior"),
    ],
)
def test_warnings(tmp_path, frame, change, warning):
    (found,) = learned(tmp_path, frame, PANEL | change)[0].state["warnings"]
    assert warning in found


@pytest.mark.parametrize(
    ("frame", "change", "message"),
    [
        (spending(9), {"random": ["months"]}, "Did you mean 'month'"),
        (spending(9), {"random": ["month", "month"]}, "listed twice"),
        (spending(9), {"random": []}, "at least one"),
        (spending(9), {"group": "client"}, "no column 'client'"),
        (spending(9).assign(customer=1), {}, "one training group"),
        (spending(9).assign(customer=lambda frame: frame.index), {}, "of its own"),
        (spending(9).assign(spend=lambda frame: frame["customer"] ** 2), {}, "no noise within"),
    ],
)
def test_refusals(tmp_path, frame, change, message):
    assert message in refusal(tmp_path, frame, PANEL | change)


def test_predicting_for_none_of_the_known_groups_is_pointed_out(tmp_path, caplog):
    frame = spending(30).assign(customer=lambda rows: pd.factorize(rows["customer"])[0])
    run = fitted(tmp_path, frame, PANEL, QUICK)
    run.predict(frame)
    assert "none of these ids" not in caplog.text
    run.predict(frame.assign(customer="00" + frame["customer"].astype(str)))
    assert "none of these ids" in caplog.text


def test_a_missing_code_is_somebodys_number_among_the_groups(tmp_path):
    frame = spending(15)
    frame["customer"] = pd.factorize(frame["customer"])[0] + 990
    config = {"data": {"missing_codes": [999]}, "model": PANEL, "sampler": QUICK}
    run = hulacli.fit(config, frame, output=tmp_path / "run", threads=1)
    assert run.model.state["rows"] == len(frame) and list(run.predict(frame)["group"]) == list(frame["customer"])
