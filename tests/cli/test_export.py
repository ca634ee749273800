import io
import sys

import numpy as np
import pandas as pd
import pytest

import hulacli
from hulacli.reports.variables import gather
from tests.support import QUICK, choice_config, hula, simulate_choices, write_case

NAMES = {"A": "base", "B": "a/b", "C": "a,b]", "D": "50% & <Ünï>"}
OTHERS = list(NAMES.values())[1:]


@pytest.fixture(scope="module")
def arviz():
    return pytest.importorskip("arviz")


def fitted(folder, table, config):
    assert hula("fit", write_case(folder, table, config), "--threads", 1).exit_code == 0
    return hulacli.load(folder / "run")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    table = simulate_choices(400, 4).assign(area=np.resize(["[0,9]", "n/a[x]"], 400), rate=np.arange(400) % 7)
    attributes = {"sigma": {code: f"price_{code}" for code in NAMES}}
    characteristics = {"alternative": "income", "area": "area", "km/h": "rate"}
    config = choice_config(table, alternatives=NAMES, attributes=attributes, characteristics=characteristics)
    return fitted(tmp_path_factory.mktemp("export"), table, config)


def opened(arviz, run, folder):
    assert hula("export", run.path, "-o", folder / "draws.nc").exit_code == 0
    return arviz.from_netcdf(folder / "draws.nc")


def check_summary(arviz, data, run, names):
    """`names` turns a name of ours into ArviZ's."""
    with arviz.rc_context({"stats.ci_prob": 0.95}):  # from ArviZ 1, this sets the tails of ess_tail
        theirs = arviz.summary(data, round_to="none").loc[[names(name) for name in run.summary.index]]
    for ours, column in {
        "mcse": "mcse_mean",
        **{name: name for name in ("mean", "sd", "ess_bulk", "ess_tail", "r_hat")},
    }.items():
        np.testing.assert_allclose(theirs[column].astype(float), run.summary[ours], rtol=1e-6, err_msg=ours)


def test_arviz_finds_the_labels_and_the_same_summary(arviz, run, tmp_path):
    data = opened(arviz, run, tmp_path)
    posterior, draws = data.posterior, run.draws
    assert posterior["sigma"].dims == ("chain", "draw", "alternative", "other_alternative")
    assert list(posterior["alternative"].values) == list(posterior["other_alternative"].values) == OTHERS
    mirrored = posterior["sigma"].sel(alternative="a,b]", other_alternative="a/b", chain=1)
    np.testing.assert_array_equal(mirrored, draws.loc[draws["chain"] == 1, "sigma[a/b,a,b]]"])
    assert posterior["km∕h"].attrs["long_name"] == "km/h"
    assert data.sample_stats["iteration"].values[0, -1] == QUICK["iterations"]
    np.testing.assert_array_equal(data.unconstrained_posterior["angle"][..., 4].values.ravel(), draws["angle[5]"])

    renamed = {f"sigma[{a},{b}]": f"sigma[{a}, {b}]" for a in OTHERS for b in OTHERS} | {"sigma": "sigma_"}
    for stem, theirs in {"alternative": "alternative_", "km/h": "km∕h", "area=n/a[x]": "area=n∕a[x]"}.items():
        renamed |= {f"{stem}[{other}]": f"{theirs}[{other}]" for other in OTHERS}
    check_summary(arviz, data, run, lambda name: renamed.get(name, name))


def test_hmc_statistics_have_arvizs_types(arviz, tmp_path):
    table = simulate_choices(100, 2)
    run = fitted(tmp_path, table, choice_config(table, {"method": "hmc", "iterations": 100, "chains": 2, "seed": 1}))
    statistics = opened(arviz, run, tmp_path).sample_stats
    assert (statistics["diverging"].dtype, statistics["n_steps"].dtype) == (bool, np.int64)
    np.testing.assert_array_equal(
        statistics["lp"].values.ravel(), pd.read_parquet(run.path / "sample_stats.parquet")["lp"]
    )


def test_another_model(arviz, tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"days": np.tile(np.arange(5), 30), "id": np.repeat(np.arange(30), 5)})
    table = table.assign(age=random.choice(["[0,20]", "[21,99]"], 150), y=random.normal(size=150) + table["id"] / 9)
    model = {"type": "random-coefficients", "outcome": "y", "covariates": ["days", "age"], "group": "id"}
    config = {"data": {}, "model": model | {"random": ["intercept", "days"]}}
    run = fitted(tmp_path, table, config | {"sampler": {"iterations": 100, "chains": 2, "seed": 1}})
    data = opened(arviz, run, tmp_path)
    assert list(data.posterior["sd_dim"].values) == ["intercept", "days"]
    assert data.posterior["age=[21,99]"].dims == ("chain", "draw")
    check_summary(arviz, data, run, str)


def test_csv_holds_every_digit(run):
    text = hula("export", run.path).stdout
    assert list(pd.read_csv(io.StringIO(text), nrows=0)) == list(run.draws)
    np.testing.assert_array_equal(np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1), run.draws)


@pytest.mark.parametrize(
    ("kind", "suffix", "name"),
    [("markdown", "md", r"intercept\[50% \& \<Ünï\>\]"), ("latex", "tex", r"[50\% \& \textless{}Ünï\textgreater{}]")],
)
def test_the_table_goes_to_a_file_or_a_pipe(run, tmp_path, kind, suffix, name):
    result = hula("export", run.path, "--format", kind)
    assert name in result.stdout and "Do not trust" in result.stderr
    hula("export", run.path, "-o", tmp_path / f"table.{suffix}")
    assert (tmp_path / f"table.{suffix}").read_text(encoding="utf-8") == result.stdout


def test_mistakes_are_named(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    for arguments, message in [
        ([tmp_path / "a.nc"], "[netcdf] extra"),
        ([tmp_path / "a.xlsx"], "Cannot tell the format"),
        ([tmp_path / "a.csv", "--format", "latex"], "Leave --format out"),
        ([tmp_path / "absent/a.csv"], "does not exist"),
        ([run.path / "summary.csv"], "Choose another name"),
    ]:
        result = hula("export", run.path, "-o", *arguments)
        assert result.exit_code == 2 and message in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_coefficient_that_the_base_has_too_is_one_variable():
    names = ["intercept[B]", "intercept[C]", "time[A]", "time[B]", "time[C]"]
    assert [(each.name, each.columns) for each in gather(names, ["B", "C"])] == [
        ("intercept", names[:2]),
        ("time", names[2:]),
    ]
