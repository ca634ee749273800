import pytest

from hulacli.numerics.threads import using_threads


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The tests run in a process for each core already. Those about threads ask for them."""
    with using_threads(1):
        yield
