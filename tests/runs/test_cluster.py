"""A real local Dask cluster of two worker processes."""

import os
import signal
from pathlib import Path

import distributed
import pytest

import hulacli
from hulacli.data.store.cluster import using_cluster
from hulacli.models.base import Rule
from hulacli.models.choice.probit import posterior
from hulacli.models.choice.probit.likelihood import integrator
from tests.support import choice_config, hula, learn, panel_config, simulate_choices, simulate_panel, write_case

TABLE = simulate_choices(30_000)


@pytest.fixture(scope="module")
def address():
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize("kind", ["probit", "logit", "propagated panel", "log-normal panel"])
def test_a_fit_and_its_predictions_equal_those_of_one_machine(tmp_path, address, kind, request):
    panel, logit = "panel" in kind, {"type": "multinomial-logit", "sign": {"log_price": "negative"}}
    table, sampler = simulate_panel(3000, 6, 2) if panel else TABLE, {"method": "hula-cv", "iterations": 60, "seed": 1}
    config = panel_config(table, sampler, {"holdout": "last"}) if panel else choice_config(table, sampler)
    config["model"] |= logit if kind.startswith("log") else {}
    if "propagated" in kind:
        request.getfixturevalue("propagated")
    config = write_case(tmp_path, table, config)
    assert hula("fit", config, "--scheduler", address).exit_code == 0
    spread, alone = hulacli.load(config), hulacli.fit(config, output=tmp_path / "alone")
    assert spread.draws.equals(alone.draws)
    assert spread.scores == alone.scores
    assert hula("predict", config, "--scheduler", address).stdout == hula("predict", config).stdout


class DiesOnce:
    """Kills the first worker that reaches a part in the middle of the pass."""

    def __init__(self, marker):
        self.marker = marker

    def __call__(self, block, first, *arguments):
        if first > 0 and not Path(self.marker).exists():
            Path(self.marker).write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return integrator.part_totals(block, first, *arguments)


def test_losing_a_worker_in_the_middle_of_a_pass_changes_nothing(tmp_path, address, monkeypatch):
    _, target = learn(tmp_path, TABLE, choice_config(TABLE))
    theta = target.initial()
    value, gradient = target.log_likelihood(theta, Rule(8, 1, theta))
    monkeypatch.setattr(posterior, "part_totals", DiesOnce(tmp_path / "killed"))
    with using_cluster(address):
        survived = target.log_likelihood(theta, Rule(8, 1, theta))
    assert int((tmp_path / "killed").read_text()) != os.getpid()
    assert (survived[0], survived[1].tolist()) == (value, gradient.tolist())
