"""What a config gets when it leaves things to hula."""

import numpy as np
import pytest

import hulacli
from tests.samplers.known import binary_problem, errors, quadrature
from tests.support import choice_config, hula, learn, panel_config, simulate_panel, simulate_rankings, write_case


def test_langevins_keys_alone_give_the_right_width_and_the_named_method_the_papers(tmp_path):
    keys = {"step_size": "0.8/n", "preconditioner": "fisher", "iterations": 3200, "burn_in": 200, "chains": 2}
    table, config = binary_problem(400, keys)
    path, exact = write_case(tmp_path, table, config), quadrature(table)
    implied = hulacli.fit(path)
    named = hulacli.fit(path, output=tmp_path / "named", overrides=["sampler.method=hula"])
    assert (implied.record["method"], named.record["settings"]["noise"]) == ("hula", "paper")
    assert max(errors(implied, *exact)) < 4.5 < errors(named, *exact)[1]
    assert "already finished" in hula("fit", implied.path / "config.yaml").stderr
    assert "sampler.noise was 'corrected'" in hula("fit", path, "--set", "sampler.method=hula").stderr


@pytest.mark.parametrize("informative", [0, 20])
def test_rankings_that_are_all_tied_are_not_trusted(tmp_path, informative):
    table = simulate_rankings(200, 3)
    table.loc[informative:, ["rank_A", "rank_B", "rank_C"]] = 1
    config = choice_config(table, {"seed": 1, "chains": 2, "iterations": 400}, covariance="independent")
    run = hulacli.fit(config | {"data": {"rank": "rank_{alt}"}}, table, output=tmp_path)
    assert ("says next to nothing" in run.diagnose().verdict) == (not informative)
    assert informative or not run.diagnose().trusted


@pytest.mark.parametrize("dummy", [False, True], ids=["intercepts", "a dummy"])
def test_tastes_on_which_nobody_switches_are_refused_before_sampling(tmp_path, dummy):
    table = simulate_panel(60, 5).assign(own_A=0, own_B=1, own_C=0)
    loyal = table.assign(brand=np.array(list("ABC"))[table["household"] % 3])
    model = {"intercepts": False, "attributes": {"own": "own_{alt}"}, "random": "all"} if dummy else {}
    with pytest.raises(hulacli.InputError, match="tastes for (own|intercept.B., intercept.C.) is not identified"):
        learn(tmp_path, loyal, panel_config(table, **model))
    assert learn(tmp_path, loyal, panel_config(table, random=["log_price"]))[0].tastes
    assert learn(tmp_path, table, panel_config(table, **model))[0].tastes
