"""What is compiled, by which process, and when it is compiled again."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hulacli
from hulacli.numerics.jit import brief
from hulacli.numerics.lanes import zeros
from hulacli.numerics.threads import parallel_map, several_threads, using_threads

PACKAGE = Path(hulacli.__file__).parent
# A small package of its own inside a copy of numerics/, since the test edits its files.
MODULES = {
    "__init__": "",
    "sizes": "SCALE = 2.0",
    "inner": "from hulacli.sizes import SCALE\n@inlined\ndef scaled(x): return SCALE * x",
    "outer": "from hulacli.inner import scaled\n@subroutine\ndef shifted(x): return scaled(x) + 1",
    "user": "from hulacli.outer import shifted\n@kernel\ndef run(x): return shifted(x)",
    "other": "@brief\ndef run(x): return -x\n@rehearsal\ndef rehearse(): run(1.0)",
}
IMPORTS = "from hulacli.numerics.jit import *\nfrom hulacli.numerics.rehearsals import rehearsal\n"
RUN = """
import sys
from hulacli import other, user
from hulacli.numerics import threads
with threads.using_threads(int(sys.argv[1])):
    print(user.run(10.0), other.run(1.0), len(user.run.stats.cache_misses), len(other.run.stats.cache_misses))
"""


def python(code, folder, *arguments):
    """A package in the folder goes before the real one."""
    environment = os.environ | {"HULA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(PACKAGE.parent)}
    environment["PYTHONDONTWRITEBYTECODE"] = "1"
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.fixture
def package(tmp_path):
    shutil.copytree(PACKAGE / "numerics", tmp_path / "hulacli" / "numerics")
    for name, text in MODULES.items():
        (tmp_path / "hulacli" / f"{name}.py").write_text(IMPORTS * ("@" in text) + text)
    return tmp_path / "hulacli"


def test_an_edit_recompiles_the_kernels_that_it_reaches_and_no_others(package):
    assert python(RUN, package.parent, 1) == ["21.0", "-1.0", "1", "1"]
    for name, old, new, expected in [
        ("sizes", "2.0", "3.0", ["31.0", "-1.0", "1", "0"]),
        ("inner", "* x", "* x * x", ["301.0", "-1.0", "1", "0"]),
        ("other", "-x", "-2 * x", ["301.0", "-2.0", "0", "1"]),
    ]:
        path = package / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))
        assert python(RUN, package.parent, 1) == expected


@pytest.mark.parametrize(("rehearsed", "misses"), [("run(1.0)", "0"), ("1 / 0", "1")])
def test_a_second_process_compiles_what_is_rehearsed_and_may_fail(package, rehearsed, misses):
    (package / "other.py").write_text(IMPORTS + MODULES["other"].replace("run(1.0)", rehearsed))
    assert python(RUN, package.parent, 2) == ["21.0", "-1.0", "1", misses]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_worker_knows_whether_its_run_has_several_threads(threads):
    with using_threads(threads):
        assert parallel_map(lambda _: several_threads(), [0, 1]) == [threads > 1] * 2


def test_freedom_to_reorder_sums_does_not_reach_a_kernel_that_is_compiled_later(tmp_path):
    code = """
import numba
from hulacli.samplers.geometry import transport
transport._rehearse()
later = numba.njit(error_model="numpy")(lambda x, n: x**n)
later(1.5, 5)
print("reassoc" in later.inspect_llvm(later.signatures[0]))
"""
    assert python(code, tmp_path) == ["False"]


@brief
def _made(rows):
    return zeros(rows), zeros((rows, 3), np.float32), zeros((2, rows, 5), np.int64)


@pytest.mark.parametrize("rows", [0, 7])
def test_zeros_are_numpys_and_start_on_a_cache_line(rows):
    twins = np.zeros(rows), np.zeros((rows, 3), np.float32), np.zeros((2, rows, 5), np.int64)
    for made, wanted in zip(_made(rows), twins):
        np.testing.assert_array_equal(made, wanted, strict=True)
        assert made.flags.c_contiguous
        assert made.ctypes.data % 64 == 0
