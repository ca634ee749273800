import json

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import hulacli
from hulacli.datasets.simulating import simulate
from tests.support import ROOT, hula

PARAMETERS = {
    "intercept[A]": 0.3,
    "intercept[C]": -0.2,
    "log_price": -1.0,
    "region=south[A]": 0.6,
    "region=south[C]": -0.4,
    "sigma[A,A]": 1.4,
    "sigma[A,C]": -0.3,
    "sigma[C,C]": 0.6,
}


def wide(cases=300, model=None, **block):
    columns = {"region": {"south": 1, "north": 3}, "price_{alt}": "uniform(1, 4)", "C_AV": "bernoulli(0.7)"}
    return {
        "data": {"path": "data.csv", "choice": "brand", "case": "id"},
        "model": {
            "alternatives": ["A", "B", "C"],
            "base": "B",
            "attributes": {"log_price": "log(price_{alt})"},
            "characteristics": ["region"],
            "available": {"C": "C_AV"},
        }
        | (model or {}),
        "simulate": {"cases": cases, "seed": 1, "columns": columns, "parameters": PARAMETERS} | block,
    }


def long(cases):
    config = wide(cases, {"attributes": {"log_price": "log(price)"}, "available": "offered"})
    config["data"]["alternative"] = "option"
    config["simulate"]["columns"] = {"region": ["south", "north"], "price": "uniform(1, 4)"}
    return config


def saved(folder, config):
    (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return folder / "config.yaml"


def test_shares_equal_normal_orthant_probabilities(tmp_path):
    config = wide(200_000)
    config["simulate"]["columns"] |= {"price_A": "2", "price_B": "price_A / 2", "price_C": [3]}
    simulate(config, tmp_path / "data.parquet")
    table = pd.read_parquet(tmp_path / "data.parquet")
    assert table["id"].tolist() == list(range(1, 200_001))
    sigma = np.array([[1.4, 0, -0.3], [0, 0, 0], [-0.3, 0, 0.6]])
    for (region, has_c), cell in table.groupby(["region", "C_AV"]):
        mean = np.array([0.3, 0, -0.2]) - np.log([2, 1, 3]) + (region == "south") * np.array([0.6, 0, -0.4])
        offered = range(2 + has_c)
        assert cell["brand"].nunique() == len(offered)
        for k in offered:
            contrast = np.eye(3)[[j for j in offered if j != k]] - np.eye(3)[k]
            exact = stats.multivariate_normal(contrast @ mean, contrast @ sigma @ contrast.T).cdf(np.zeros(1 + has_c))
            error = np.sqrt(exact * (1 - exact) / len(cell))
            assert abs((cell["brand"] == "ABC"[k]).mean() - exact) < 4 * error
    assert abs((table["region"] == "south").mean() - 0.25) < 4 * np.sqrt(0.25 * 0.75 / len(table))


@pytest.mark.parametrize("layout", [wide, long])
def test_a_fit_of_the_same_config_recovers_the_truth(tmp_path, layout):
    sampler = {"method": "hula", "preconditioner": "fisher", "noise": "corrected", "step_size": "auto"}
    config = layout(6000) | {"sampler": sampler | {"iterations": 2500, "chains": 1, "seed": 1}, "output": "run"}
    path = saved(tmp_path, config)
    assert hula("simulate", path).exit_code == 0
    assert hula("fit", path, "--threads", 1).exit_code == 0
    truth = json.loads((tmp_path / "data.truth.json").read_text())["parameters"]
    summary = hulacli.load(path).summary
    assert truth == pytest.approx(PARAMETERS)
    assert list(truth) == list(summary.index)
    assert (abs(summary["mean"] - pd.Series(truth)) < 4 * np.hypot(summary["sd"], summary["mcse"])).all()
    assert summary["sd"].max() < 0.15


def test_another_scale_is_the_same_model(tmp_path, caplog):
    doubled = {name: value * (4 if name.startswith("sigma") else 2) for name, value in PARAMETERS.items()}
    assert simulate(wide(parameters=doubled), tmp_path / "a.csv")["parameters"] == pytest.approx(PARAMETERS)
    assert "trace(Sigma) is 8" in caplog.text
    simulate(wide(), tmp_path / "b.csv")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_what_is_left_out_is_recorded_and_repeats_the_data(tmp_path):
    config = wide(columns={}, parameters={}, seed=None, loadings={"A": 0.6, "C": -0.8}, deviations={"C": 0.6, "A": 0.8})
    truth = simulate(config, tmp_path / "a.csv")
    assert truth["parameters"]["sigma[A,C]"] == pytest.approx(-0.48)
    assert truth["drawn"] == ["intercept[A]", "intercept[C]", "log_price", "region[A]", "region[C]"]
    simulate(wide(**{key: truth[key] for key in ("columns", "parameters", "seed")}), tmp_path / "b.csv")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_cases_with_nothing_available_are_replaced(tmp_path):
    columns = {"{alt}_AV": "bernoulli(0.2)", "region": ["south", "north"]}
    model = {"alternatives": {7: "A", 8: "B", 9: "C"}, "available": "{alt}_AV"}
    simulate(wide(1000, model, columns=columns), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert table["id"].tolist() == list(range(1, 1001))
    assert table[["A_AV", "B_AV", "C_AV"]].to_numpy()[np.arange(1000), table["brand"] - 7].all()


@pytest.mark.parametrize("file", ["data.csv", "data.parquet"])
def test_categories_get_the_names_that_a_fit_gives_them(tmp_path, file):
    columns = {"size": [10, 2], "kids": ["yes", "no"], "flag": ["true", "false"], "car": "bernoulli(0.5)", "n": [1, 3]}
    config = wide(model={"characteristics": list(columns)}, columns=columns, parameters={})
    config["data"] |= {"path": file, "categorical": ["size", "car"]}
    truth = simulate(saved(tmp_path, config))["parameters"]
    assert {"size=10[A]", "kids=yes[A]", "car=1[A]", "n[A]"} < set(truth)
    assert json.loads(hula("fit", tmp_path / "config.yaml", "--dry-run", "--json").stdout)["parameters"] == list(truth)


def test_existing_data_is_kept_unless_asked(tmp_path):
    path = saved(tmp_path, wide())
    (tmp_path / "data.csv").write_text("real data")
    refused = hula("simulate", path)
    assert refused.exit_code == 2 and "--overwrite" in refused.stderr
    assert (tmp_path / "data.csv").read_text() == "real data"
    assert hula("simulate", path, "--overwrite").exit_code == 0
    assert hula("simulate", path, "-o", "-").stdout == (tmp_path / "data.csv").read_text()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("simulate.parameters.log_prize=1", "Did you mean 'log_price'"),
        ("simulate.parameters.sigma[A,C]=2", "not positive definite"),
        ("simulate.parameters.sigma[C,A]=0.1", "symmetric"),
        ("simulate.columns.price_A=normal(0, 1)", "not finite"),
        ("simulate.columns.price_A=normal(1)", "normal(mean, deviation)"),
        ("simulate.columns.price_A=later + 1", "no column 'later'"),
        ("simulate.columns.brand=[A, B]", "two roles"),
        ("simulate.columns.region=[]", "list different values"),
        ("simulate.loadings={A: 1, C: 1}", "deviations"),
        ("simulate.cases=0", "simulate.cases"),
        ("data.where=coupon == 0", "how to draw 'coupon'"),
        ("model.available=0", "available alternative"),
        ("model.alternatives=", "model.alternatives"),
        ("model.type=tobit", "can be simulated"),
    ],
)
def test_mistakes_are_named_and_leave_no_file(tmp_path, setting, message):
    result = hula("simulate", saved(tmp_path, wide()), "--set", setting)
    assert result.exit_code == 2 and message in result.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["config.yaml"]


def test_the_pasta_config_has_the_shares_that_it_states(tmp_path):
    truth = simulate(ROOT / "configs/pasta-simulated.yaml", tmp_path / "a.parquet", overrides=["simulate.cases=2e4"])
    assert not truth["drawn"] and truth["parameters"]["log_price"] == -0.7
    assert 0.28 < truth["shares"]["A"] < 0.32 and 0.008 < truth["shares"]["J"] < 0.02


@pytest.mark.parametrize("long", [False, True])
def test_simulated_people_have_the_tastes_that_a_fit_recovers(tmp_path, long):
    data = {"path": str(tmp_path / "panel.parquet"), "choice": "pick", "person": "who"}
    data |= {"case": ["who", "task"], "alternative": "option"} if long else {}
    given = {"cost": -1, "sd[cost]": 0.6, "sd[intercept[B]]": 0.9, "cor[cost,intercept[B]]": 0.5}
    model = {"alternatives": ["A", "B"], "attributes": {"cost": "cost" if long else "cost_{alt}"}, "random": "all"}
    config = {
        "data": data,
        "model": model | {"characteristics": ["age"]},
        "sampler": {"seed": 1, "chains": 1, "iterations": 200},
        "simulate": {"cases": 4000, "cases_per_person": 10, "seed": 1, "parameters": given},
    }
    truth = pd.Series(simulate(config)["parameters"])
    table, summary = pd.read_parquet(data["path"]), hulacli.fit(config, output=tmp_path / "run").summary
    assert table["who"].nunique() == 400 and table.groupby("who")["age"].nunique().max() == 1
    assert list(truth.index) == list(summary.index) and truth["cor[intercept[B],cost]"] == 0.5
    assert (abs(summary["mean"] - truth) < 4 * summary["sd"]).all()
