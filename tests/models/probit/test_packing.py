"""Cases that each offer a few of many alternatives."""

import numpy as np
import pandas as pd
import pytest

import hulacli
from hulacli.data.store.arrays import Store
from hulacli.models.choice import packing
from hulacli.models.choice.blocks import offer_bits
from hulacli.models.choice.packing import PackingWriter, in_full, packed
from hulacli.models.choice.probit.likelihood.factor.integrator import Factor
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from tests.models.probit.twins import exact_probability

COUNT = 80


def few_offers(cases, most, attributes, random):
    """A block in full with an intercept and a characteristic, and what it offers. Every third case has the base."""
    sizes = np.r_[most, random.integers(1, most + 1, cases - 1)]
    offered = random.random((cases, COUNT - 1)).argsort(axis=1) < sizes[:, None]
    values = random.normal(size=(cases, attributes, COUNT - 1)) * offered[:, None]
    design = np.column_stack([values.reshape(cases, -1), np.ones(cases), random.normal(size=cases)]).astype(np.float32)
    offered = np.column_stack([np.arange(cases) % 3 == 0, offered])
    choice = (offered * random.random(offered.shape)).argmax(axis=1).astype(np.uint8)
    return {"design": design, "available": offer_bits(offered), "choice": choice}, offered


@pytest.mark.parametrize(("factors", "attributes"), [(0, 0), (1, 2), (2, 1)])
def test_packed_cases_have_the_probabilities_of_scipy_and_the_gradients_of_cases_in_full(factors, attributes):
    random = np.random.default_rng(factors)
    block, offered = few_offers(70, 4, attributes, random)
    errors = np.column_stack([random.normal(0.5, 0.3, (COUNT, factors)), random.uniform(0.6, 1, COUNT)])
    errors[0] *= not factors
    point = Point(random.normal(0, 0.4, attributes + 2 * (COUNT - 1)), errors, attributes, factored=True)
    rule, weights = Factor.of(256, 1, point), random.uniform(0.5, 2, 70)
    full, few = (Entries.chosen(x, np.arange(70), weights) for x in (block, packed(block, attributes, COUNT - 1, 6)))

    values, split = block["design"][:, :-2].reshape(70, attributes, COUNT - 1), len(point.coefficients)
    means = point.attribute @ values + block["design"][:, -2:] @ point.characteristic
    exact = [exact_probability(means[i], point.sigma, block["choice"][i], offered[i]) for i in range(12)]
    np.testing.assert_allclose(np.exp(rule.log_probabilities(few, point))[:12], exact, atol=5e-4)
    for found, expected in zip(rule.totals(few, point), rule.totals(full, point)):
        np.testing.assert_allclose(found, expected, atol=0.01)
    but_base = np.r_[:split, split + factors + 1 : split + errors.size]
    np.testing.assert_allclose(*(rule.scores(x, point, None)[:, but_base] for x in (few, full)), atol=0.005)


@pytest.mark.parametrize(("sizes", "width"), [((3, 2), 3), ((3, 9, 10), 11), ((3, 60, 2), None)])
def test_a_store_grows_as_wide_as_its_fullest_case_and_loses_nothing(tmp_path, sizes, width):
    blocks, writer = (
        [few_offers(50, most, 2, np.random.default_rng(most))[0] for most in sizes],
        PackingWriter(tmp_path / "in", 2, COUNT - 1),
    )
    for block in blocks:
        writer.append(block)
    writer.close()
    store = Store(tmp_path / "in")
    assert store.intact() and [path.name for path in tmp_path.iterdir()] == ["in"]
    assert store.arrays["design"].shape[1] == 2 * (width or COUNT - 1) + 2
    for name, array in in_full(store.arrays, 2, COUNT - 1).items():
        np.testing.assert_array_equal(array, np.concatenate([block[name] for block in blocks]))


@pytest.mark.parametrize(("method", "cases"), [("hmc", 900), ("mcmc", 400)])
def test_a_fit_is_the_same_whether_or_not_its_cases_are_packed(tmp_path, monkeypatch, method, cases):
    random = np.random.default_rng(0)
    brands, prices = random.random((cases, 70)).argsort(axis=1)[:, :4], random.normal(size=(cases, 4))
    utility = random.normal(0, 0.7, prices.shape) - prices
    table = pd.DataFrame({"case": np.arange(cases).repeat(4), "brand": brands.ravel(), "price": prices.ravel()})
    table["chosen"] = (utility == utility.max(axis=1, keepdims=True)).ravel()
    config = {
        "data": {"case": "case", "alternative": "brand", "choice": "chosen", "holdout": 0.1},
        "model": {"attributes": ["price"], "covariance": "independent"},
        "sampler": {"method": method, "iterations": 12, "burn_in": 2, "chains": 1, "seed": 1},
    }
    config["model"] |= {"prior": {"coefficient_variance": 4}} if method == "mcmc" else {}
    calls = []
    monkeypatch.setattr(packing, "packed", lambda *given: calls.append(given[-1]) or packed(*given))
    few = hulacli.fit(config, table, output=tmp_path / "few")
    monkeypatch.setattr(packing, "_FULLEST", 0)
    assert set(calls) == {4}
    full = hulacli.fit(config, table, output=tmp_path / "full")
    assert abs(few.draws["price"].mean() - full.draws["price"].mean()) < 0.2 * full.draws["price"].std() + 1e-9
    for part in ("in", "out"):
        assert few.scores[part] == pytest.approx(full.scores[part], abs=0.012)
