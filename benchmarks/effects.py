"""How long effects and the report take, beside the fit that made the run and a prediction of its training data.

python benchmarks/effects.py RUN
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hulacli


def seconds(*arguments: object) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "hulacli", *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - start


def main(path: str) -> None:
    run = hulacli.load(path)
    timings = dict(run.record["timings"])
    report = timings.pop("report")
    print(f"report: {report:.1f} s, {report / sum(timings.values()):.1%} of the fit's {sum(timings.values()):.0f} s")
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(run.path, Path(scratch, "run"), ignore=shutil.ignore_patterns("sample.parquet"))
        peer = seconds("predict", copy, run.record["config"]["data"]["path"], "-o", Path(scratch, "all.parquet"))
        print(f"predict, every case: {peer:.1f} s")
        first = run.record["config"]["model"]["base"]
        for name, options in [
            ("elasticities, without sample.parquet", []),
            ("elasticities", []),
            ("what-if", ["--withdraw", first]),
        ]:
            taken = seconds("effects", copy, *options)
            print(f"{name}: {taken:.1f} s, {taken / peer:.2f} times predict")


if __name__ == "__main__":
    main(sys.argv[1])
