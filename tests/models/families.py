"""What the tests of the tobit, random coefficients, stochastic volatility and plugins share."""

import numpy as np

import hulacli
from hulacli.config.data import DataConfig
from hulacli.data.store.arrays import Store
from hulacli.data.tables.sources import open_source
from hulacli.data.tables.table import Table
from hulacli.models.base import Rule
from hulacli.models.registry import checked_spec
from tests.support import hula, write_case

NO_RULE = Rule(0, 0, np.empty(0))


def learned(folder, frame, block, **data):
    """The model and its posterior, without sampling."""
    family, spec = checked_spec(block, "config")
    model = family.learn(spec, Table(open_source(frame, folder / "data"), DataConfig(**data), folder), None, folder)
    return model, model.posterior(Store(folder / "in"))


def fitted(folder, frame, block, sampler=None, test=None, **data):
    config = {"data": data, "model": block, "sampler": {"seed": 1} | (sampler or {})}
    return hulacli.fit(config, frame, test=test, output=folder / "run", threads=1)


def refusal(folder, frame, block, sampler=None, **data):
    """The message of a fit that has to end with exit code 2."""
    result = hula(
        "fit", write_case(folder, frame, {"data": data, "model": block, "sampler": sampler or {}}), "--dry-run"
    )
    assert result.exit_code == 2, result.output
    return result.stderr


def differences(function, theta, step=1e-5):
    return np.array([function(theta + move) - function(theta - move) for move in step * np.eye(len(theta))]) / (
        2 * step
    )


def assert_gradient(density, theta):
    np.testing.assert_allclose(density(theta)[1], differences(lambda each: density(each)[0], theta), 1e-5, 1e-5)


def assert_mean(samples, expected):
    """Within 4.5 standard errors, taken from 40 batches so that the samples may be correlated."""
    means = np.array([batch.mean(axis=0) for batch in np.array_split(np.array(samples), 40)])
    np.testing.assert_array_less(abs(means.mean(axis=0) - expected), 4.5 * means.std(axis=0, ddof=1) / 40**0.5 + 1e-9)


def assert_recovers(run, truth):
    assert run.diagnose().trusted
    assert list(run.summary.index) == list(truth)
    np.testing.assert_array_less(abs(run.summary["mean"] - list(truth.values())), 4 * run.summary["sd"])
