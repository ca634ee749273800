import gc

import pytest

from hulacli.models.choice.probit.model import ProbitSpec
from hulacli.numerics.threads import using_threads

gc.set_threshold(50_000)  # as the command does


def pytest_collection_modifyitems(items):
    """The longest tests go first, or one core would idle while the other finished them."""
    items.sort(
        key=lambda item: not item.nodeid.startswith(("tests/test_docs.py", "tests/samplers/test_comparators.py"))
    )


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The tests run in a process for each core already. Those about threads ask for them."""
    with using_threads(1):
        yield


@pytest.fixture
def propagated(monkeypatch):
    """Expectation propagation for every probit with random coefficients, so that small ones can test it."""
    monkeypatch.setattr(ProbitSpec, "propagated", property(lambda self: bool(self.random)))
