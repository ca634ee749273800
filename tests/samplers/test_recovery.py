"""Each sampler against quadrature, with wrong targets that the same test has to reject."""

import numpy as np
import pytest

import hulacli
from tests.samplers.known import binary_problem, errors, quadrature
from tests.support import choice_config, simulate_choices

LIMIT = 4.5
LONG = {"iterations": 8200, "burn_in": 200, "thin": 1, "chains": 2}
CORRECTED = LONG | {"method": "hula", "noise": "corrected", "preconditioner": "fisher"}


@pytest.mark.parametrize(
    ("cases", "sampler"),
    [
        (40, {"method": "hmc", "iterations": 2700, "chains": 2}),
        (3000, {"method": "hula-cv", "iterations": 2700, "chains": 2, "subsample": 0.05}),
        (
            3000,
            {
                "method": "hula-cv",
                "iterations": 4200,
                "chains": 2,
                "subsample": 0.05,
                "preconditioner": "fisher",
                "step_size": "1/n",
            },
        ),
        (500, CORRECTED),
        (500, CORRECTED | {"subsample": 0.5}),
    ],
    ids=["hmc", "hula-cv", "hula-cv by hand", "corrected", "corrected subsample"],
)
def test_mean_and_width_are_right(tmp_path, cases, sampler):
    table, config = binary_problem(cases, sampler)
    run, (mean, deviation) = hulacli.fit(config, table, output=tmp_path), quadrature(table)
    assert max(errors(run, mean, deviation)) < LIMIT
    assert errors(run, mean + 0.3 * deviation, deviation)[0] > LIMIT
    assert errors(run, *quadrature(table, power=1.5))[1] > LIMIT
    assert run.diagnose().trusted


@pytest.mark.parametrize("subsample", [1.0, 0.5])
def test_the_papers_noise_gets_the_mean_right_and_reports_its_excess_width(tmp_path, subsample):
    table, config = binary_problem(500, LONG | {"method": "hula", "subsample": subsample})
    run, (mean, deviation) = hulacli.fit(config, table, output=tmp_path), quadrature(table)
    assert errors(run, mean, deviation)[0] < LIMIT < errors(run, mean + 0.3 * deviation, deviation)[0]
    assert errors(run, mean, deviation)[1] > LIMIT
    width = next(check for check in run.diagnose().checks if check.name == "width")
    actual = np.sqrt(np.mean((run.summary["sd"][:2] / deviation) ** 2))
    assert abs(width.value - actual) < LIMIT * width.error
    assert "times as wide" in run.diagnose().verdict


def test_auto_picks_hula_cv_for_large_data_and_agrees_with_hmc(tmp_path):
    table = simulate_choices(20_000, 3)
    quick, exact = (
        hulacli.fit(choice_config(table, {"seed": 1, "chains": 2} | sampler), table, output=tmp_path / str(number))
        for number, sampler in enumerate([{}, {"method": "hmc", "iterations": 400, "burn_in": 60}])
    )
    assert quick.record["method"] == "hula-cv"
    assert quick.diagnose().trusted
    assert {"width", "integration_error"} <= {check.name for check in quick.diagnose().checks}
    one, other = quick.summary, exact.summary
    # Each run's rule may be off by about a tenth of a deviation, on top of its Monte Carlo error.
    assert (abs(one["mean"] - other["mean"]) < LIMIT * np.hypot(one["mcse"], other["mcse"]) + 0.1 * one["sd"]).all()
    assert (
        abs(np.log(one["sd"] / other["sd"]))
        < LIMIT * np.hypot(one["ess_tail"] ** -0.5, other["ess_tail"] ** -0.5) / np.sqrt(2)
    ).all()
