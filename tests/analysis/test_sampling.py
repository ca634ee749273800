"""The one-pass sample of cases."""

from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from hulacli.analysis.sampling import sample_cases
from hulacli.data.cells.frames import Frame
from hulacli.data.choices.layouts import Cases
from hulacli.data.tables.holdout import Holdout


def blocks(wide):
    """20 blocks of 500 cases. Each row holds its case's number, and a long case lacks its second alternative."""
    for start in range(0, 10_000, 500):
        numbers = np.arange(start, start + 500)
        held = numbers if wide else np.repeat(numbers, 2)
        rows = np.outer(np.arange(500), [1, 1, 1]) if wide else np.outer(np.arange(500), [2, 0, 2]) + [0, -1, 1]
        yield Cases(Frame({"x": pa.array(held)}, held + 1, str, True), rows, numbers % 2 * 2, numbers, wide)


@pytest.mark.parametrize("wide", [True, False])
def test_a_sample_is_of_whole_training_cases_from_everywhere_in_random_order(wide):
    holdout = Holdout(0.3, 0, 10_000)
    split = SimpleNamespace(held=lambda cases: holdout.mask(cases.numbers))
    cases, population = sample_cases(blocks(wide), 1000, split)
    assert (len(set(cases.numbers)), population) == (1000, 7000) and not holdout.mask(cases.numbers).any()
    assert (cases.frame.numbers("x")[cases.rows[:, [0, 2]]] == cases.numbers[:, None]).all()
    assert (cases.choice == cases.numbers % 2 * 2).all() and (wide or (cases.rows[:, 1] == -1).all())
    for count in (100, 1000):
        assert stats.kstest(cases.numbers[:count], "uniform", (0, 10_000)).pvalue > 0.001
