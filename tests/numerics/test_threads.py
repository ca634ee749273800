from concurrent.futures import ThreadPoolExecutor

import pytest

from hulacli.numerics import threads
from hulacli.numerics.quota import cpu_quota
from hulacli.numerics.threads import parallel_map, using_threads


def test_nested_maps_keep_their_order():
    with using_threads(5):
        result = parallel_map(lambda i: parallel_map(lambda j: 10 * i + j, range(4)), range(2))
    assert result == [[0, 1, 2, 3], [10, 11, 12, 13]]


def test_a_failure_in_any_thread_reaches_the_caller():
    with using_threads(3), pytest.raises(ZeroDivisionError):
        parallel_map(lambda i: 1 / (i - 17), range(40))


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/pod/box", {"pod/cpu.max": "200000 100000", "pod/box/cpu.max": "400000 100000"}, 2),
        ("0::/pod/box", {"other/cpu.max": "100000 100000"}, None),
        ("4:cpu,cpuacct:/docker/f0", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ("1:cpu:/\n0::/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        (None, {}, None),
    ],
)
def test_the_quota_is_the_tightest_of_the_groups_above(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path) == expected


@pytest.mark.parametrize(("quota", "expected"), [(None, 8), (0.5, 1), (2.5, 3), (64, 8)])
def test_threads_follow_the_quota(monkeypatch, quota, expected):
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda process: range(8), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setattr(threads, "_quota_cores", threads._quota_cores.__wrapped__)
    with ThreadPoolExecutor(1) as unconfigured:
        assert unconfigured.submit(threads.thread_count).result() == expected
