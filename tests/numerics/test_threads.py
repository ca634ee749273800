import pytest

from hulacli.numerics.threads import parallel_map, using_threads


def test_nested_maps_keep_their_order():
    with using_threads(5):
        result = parallel_map(lambda i: parallel_map(lambda j: 10 * i + j, range(4)), range(2))
    assert result == [[0, 1, 2, 3], [10, 11, 12, 13]]


def test_a_failure_in_any_thread_reaches_the_caller():
    with using_threads(3), pytest.raises(ZeroDivisionError):
        parallel_map(lambda i: 1 / (i - 17), range(40))
