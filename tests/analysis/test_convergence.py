import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from hulacli.analysis.convergence import summarise


@pytest.mark.parametrize(("chains", "length"), [(4, 300), (3, 101), (2, 9), (2, 4), (1, 400)])
def test_the_diagnostics_equal_arviz(chains, length):
    noise = np.random.default_rng(length).normal(size=(6, chains, length))
    draws = np.stack(
        [signal.lfilter([1], [1, -rho], each) for rho, each in zip((0, 0.5, 0.99, -0.6, 0.8, 0), noise)], 2
    )
    draws[:, :, 4] = draws[:, :, 4].round()
    draws[0, :, 5] *= 3
    summary, axes = summarise([draws[:, :, :2], draws[:, :, 2:]], list("abcdef")), {"chain_axis": 0, "draw_axis": 1}
    expected = {
        "mcse": array_stats.mcse(draws, method="mean", **axes),
        "ess_bulk": array_stats.ess(draws, method="bulk", **axes),
        "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
        "r_hat": array_stats.rhat(draws if chains > 1 else draws.reshape(2, -1, 6), **axes),
    }
    for name, values in expected.items():
        assert summary[name].to_numpy() == pytest.approx(values, rel=1e-9), name
