"""The draws while a run is going: an append-only file of float64 rows for each chain.

A row is theta followed by the sampler's statistics. Every `thin`-th iteration is kept, counted so that one falls on the
last iteration of burn-in.
"""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.runs.files import remove, sync


@dataclass(frozen=True)
class ChainFiles:
    """`attempt` counts the restarts, so that one never touches an older checkpoint's files."""

    folder: Path
    attempt: int
    chains: int
    width: int
    burn_in: int
    thin: int

    def path(self, chain: int) -> Path:
        return self.folder / f"chain-{self.attempt}-{chain}.bin"

    def keeps(self, iterations: int) -> bool:
        """Whether the state after this many iterations is stored."""
        return (iterations - self.burn_in) % self.thin == 0

    def rows(self, iterations: int) -> int:
        """How many rows this many iterations leave."""
        return (iterations - self.burn_in) // self.thin + -(-self.burn_in // self.thin)

    def append(self, chain: int, rows: list[Array], checksum: int) -> int:
        """Returns the file's new checksum."""
        content = np.array(rows, "<f8").tobytes()
        with self.path(chain).open("ab") as file:
            file.write(content)
        return zlib.crc32(content, checksum)

    def sync(self) -> None:
        for chain in range(self.chains):
            sync(self.path(chain))

    def intact(self, chain: int, iterations: int, checksum: int) -> bool:
        left, found = self.rows(iterations) * self.width * 8, 0
        if not self.path(chain).is_file():
            return not left
        with self.path(chain).open("rb") as file:
            while left and (content := file.read(min(left, 1 << 24))):
                left, found = left - len(content), zlib.crc32(content, found)
        return not left and found == checksum

    def truncate(self, chain: int, iterations: int) -> None:
        with self.path(chain).open("ab") as file:
            file.truncate(self.rows(iterations) * self.width * 8)

    def remove_other_attempts(self) -> None:
        for path in set(self.folder.glob("chain-*.bin")) - {self.path(chain) for chain in range(self.chains)}:
            remove(path)

    def read(self, burn_in: bool = False) -> Array:
        """[chain, row, width]: the rows after burn-in that all chains have, or else those of burn-in."""
        paths = [self.path(chain) for chain in range(self.chains)]
        count = min(path.stat().st_size if path.exists() else 0 for path in paths) // (8 * self.width)
        split = min(self.rows(self.burn_in), count)
        start, stop = (0, split) if burn_in else (split, count)
        rows = np.empty((self.chains, stop - start, self.width))
        for chain, path in enumerate(paths if stop > start else []):
            rows[chain].flat = np.fromfile(path, "<f8", rows[chain].size, offset=start * self.width * 8)
        return rows
