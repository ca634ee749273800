"""A fit, a resume and a prediction, for a machine on which the whole suite would be too slow.

`python -m tests.platforms.check` needs only hula's own dependencies. The frozen runs that it opens come from x86-64.
"""

import platform
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np
import pandas as pd

import hulacli
from hulacli.runs.folder import FORMAT_VERSION
from tests.formats.freeze import SAMPLER, stopped_half_way
from tests.support import ROOT, choice_config, simulate_choices

TRUTH = {"intercept[B]": 0.3, "intercept[C]": -0.3, "log_price": -1.0, "sigma[B,B]": 1.0, "sigma[B,C]": 0.5}


def a_fit_recovers_the_truth(folder):
    table = simulate_choices(1000)
    run = hulacli.fit(choice_config(table, {"seed": 1}), table, output=folder / "fit")
    errors = (run.summary["mean"] - pd.Series(TRUTH)).dropna() / run.summary["sd"][list(TRUTH)]
    assert run.diagnose().trusted and errors.abs().max() < 4 and (run.path / "report.html").exists(), errors
    return f"the largest error is {errors.abs().max():.1f} deviations"


def a_resumed_fit_equals_an_unbroken_one(folder):
    table = simulate_choices(120)
    config = choice_config(table, SAMPLER | {"method": "hmc"})
    with stopped_half_way("hmc"), suppress(KeyboardInterrupt):
        hulacli.fit(config, table, output=folder / "broken")
    assert hulacli.load(folder / "broken").record["status"] == "interrupted"
    resumed, unbroken = (hulacli.fit(config, table, output=folder / name) for name in ("broken", "unbroken"))
    pd.testing.assert_frame_equal(resumed.draws, unbroken.draws, check_exact=True)
    return f"all {len(resumed.draws)} draws are equal"


def frozen_runs_predict_as_they_did(folder):
    shutil.unpack_archive(ROOT / "tests" / "formats" / f"version-{FORMAT_VERSION}.zip", folder)
    runs, gaps = [folder / "finished" / name for name in ("full", "factor", "panel")], []
    for run in runs:
        found, expected = hulacli.load(run).predict(), pd.read_parquet(run / "expected.parquet")
        gaps.append(abs(found.filter(like="p_") - expected.filter(like="p_")).to_numpy().max())
    assert np.max(gaps) < 2e-3, gaps
    return f"the largest gap in a probability is {np.max(gaps):.1g}"


if __name__ == "__main__":
    print(f"{platform.machine()}, processor {numba.config.CPU_NAME or 'as found'}, numba {numba.__version__}")
    with tempfile.TemporaryDirectory() as scratch:
        for check in (a_fit_recovers_the_truth, a_resumed_fit_equals_an_unbroken_one, frozen_runs_predict_as_they_did):
            print(f"{check.__name__.replace('_', ' ')}: {check(Path(scratch))}", flush=True)
