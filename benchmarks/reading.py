"""How long `hula fit --dry-run` takes to read simulated wide Parquet with 10 alternatives, and in how much memory.

    python benchmarks/reading.py [--cases 10700000]

The peer loads the same file with pandas and makes the same differences in memory, with no checks or store. Each is a
process of its own, and the time of a run on 1,000 cases is taken off as its start-up. Linux only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

BRANDS = "ABCDEFGHIJ"
CONFIG = f"""
data: {{path: data.parquet, choice: brand}}
model:
  alternatives: [{", ".join(BRANDS)}]
  attributes: {{log_price: "log(price_{{alt}})"}}
"""
WRITE = f"""
import sys, numpy as np, pandas as pd
random, cases = np.random.default_rng(0), int(sys.argv[1])
table = pd.DataFrame({{f"price_{{brand}}": random.lognormal(0.4, 0.25, cases).round(2) for brand in "{BRANDS}"}})
table["brand"] = pd.Categorical.from_codes(random.integers(0, 10, cases), list("{BRANDS}"))
table.to_parquet("data.parquet", index=False)
"""
PEER = """
import numpy as np, pandas as pd
table = pd.read_parquet("data.parquet")
choice, logs = pd.factorize(table.pop("brand"))[0], np.log(table.to_numpy())
design = (logs[:, 1:] - logs[:, :1]).astype(np.float32)
"""
COMMANDS = {"hula": ["-m", "hulacli", "fit", "config.yaml", "--dry-run", "--quiet"], "pandas": ["-c", PEER]}


def measure(arguments: list[str], folder: str) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"A step failed with exit code {process.returncode}.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=10_700_000)
    cases, results = parser.parse_args().cases, []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.yaml").write_text(CONFIG)
        for size in (1000, cases):
            measure(["-c", WRITE, str(size)], folder)
            if not results:
                measure(COMMANDS["hula"], folder)  # compiles the kernels, if they are not cached
            results.append({name: measure(command, folder) for name, command in COMMANDS.items()})
    small, large = results
    seconds = {name: large[name][0] - small[name][0] for name in COMMANDS}
    for name in COMMANDS:
        print(f"{name:7}{seconds[name]:6.1f} CPU s after {small[name][0]:.1f} s of start-up, {large[name][1]:,.0f} MB")
    time, memory = seconds["hula"] / seconds["pandas"], large["hula"][1] / large["pandas"][1]
    print(f"hula / pandas at {cases:,} cases: time {time:.2f}, memory {memory:.2f}")


if __name__ == "__main__":
    main()
