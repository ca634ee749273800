"""How much longer the demo takes when no kernel has been compiled yet.

    python benchmarks/startup.py [--repeats 3] [--threads 2]

Each repeat runs the whole command twice with a new, empty cache. The shortest time of each kind counts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DEMO = Path(__file__).parents[1] / "configs" / "detergent.yaml"


def seconds(cache: Path, output: Path, threads: int) -> float:
    command = [sys.executable, "-m", "hulacli", "fit", DEMO, "--output", output, "--threads", str(threads)]
    start = time.perf_counter()
    subprocess.run(command, env=os.environ | {"HULA_CACHE_DIR": str(cache)}, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    cold, warm = [], []
    for repeat in range(options.repeats):
        with tempfile.TemporaryDirectory() as folder:
            cold.append(seconds(Path(folder, "cache"), Path(folder, "cold"), options.threads))
            warm.append(seconds(Path(folder, "cache"), Path(folder, "warm"), options.threads))
        print(f"repeat {repeat + 1}: cold {cold[-1]:.1f} s, warm {warm[-1]:.1f} s", flush=True)
    print(f"best: cold {min(cold):.1f} s, warm {min(warm):.1f} s, ratio {min(cold) / min(warm):.2f}")


if __name__ == "__main__":
    main()
