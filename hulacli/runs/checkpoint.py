"""Checkpoints: records of JSON values and arrays, in a zip file whose checksums reveal any damage."""

import json
import logging
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from hulacli.data.store.arrays import release
from hulacli.numerics.arrays import Array
from hulacli.runs.files import replacing

log = logging.getLogger("hulacli")

Allocator = Callable[[tuple[int, ...], Any], Array]

_KEPT = 2
_CHUNK = 1 << 24


def _chunks(array: Array) -> Iterator[Array]:
    """Views of a C-ordered array's bytes, handing mapped pages back as it goes."""
    flat = array.reshape(-1).view(np.uint8)
    for start in range(0, len(flat), _CHUNK):
        yield flat[start : start + _CHUNK]
        release(array)


def _pack(value: Any, archive: zipfile.ZipFile) -> Any:
    value = vars(value) if is_dataclass(value) else value
    if isinstance(value, dict):
        return {key: _pack(each, archive) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_pack(each, archive) for each in value]
    if not isinstance(value, np.ndarray):
        return value.item() if isinstance(value, np.generic) else value
    # The layout is kept, because BLAS may round a transposed product differently.
    transposed = value.flags.f_contiguous and not value.flags.c_contiguous
    name, stored = f"{len(archive.filelist)}.bin", np.ascontiguousarray(value.T if transposed else value)
    with archive.open(name, "w", force_zip64=True) as member:
        for chunk in _chunks(stored):
            member.write(chunk.data)
    return {"$array": name, "dtype": stored.dtype.str, "shape": stored.shape, "transposed": transposed}


def _unpack(value: Any, archive: zipfile.ZipFile, allocate: Allocator) -> Any:
    if isinstance(value, list):
        return [_unpack(each, archive, allocate) for each in value]
    if not isinstance(value, dict):
        return value
    if "$array" not in value:
        return {key: _unpack(each, archive, allocate) for key, each in value.items()}
    array = allocate(tuple(value["shape"]), value["dtype"])
    with archive.open(value["$array"]) as member:
        for chunk in _chunks(array):
            chunk[:] = np.frombuffer(member.read(len(chunk)), np.uint8)
    return array.T if value["transposed"] else array


def restored(kind: Any, saved: Any) -> Any:
    """A record of this type, from the dicts and lists that a checkpoint makes of records."""
    if get_origin(kind) is list:
        return [restored(get_args(kind)[0], each) for each in saved]
    if is_dataclass(kind) and isinstance(kind, type):
        hints = {name: hint for name, hint in get_type_hints(kind).items() if saved.get(name) is not None}
        return kind(**{name: restored(hint, saved[name]) for name, hint in hints.items()})
    return kind(*saved) if hasattr(kind, "_fields") else saved


class Checkpoints:
    """The numbered checkpoints in a folder. The one before the newest is kept, in case the newest is damaged."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._unusable = folder, set[Path]()

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("state-*.zip"), reverse=True)

    def save(self, state: Any) -> None:
        self.folder.mkdir(exist_ok=True)
        earlier = self._files()
        number = int(earlier[0].stem.removeprefix("state-")) + 1 if earlier else 1
        with replacing(self.folder / f"state-{number:09}.zip") as partial, zipfile.ZipFile(partial, "w") as archive:
            archive.writestr("state.json", json.dumps(_pack(state, archive)))
        for path in set(earlier) - set([path for path in earlier if path not in self._unusable][: _KEPT - 1]):
            with suppress(PermissionError):  # Windows keeps one that is open, and the next save tries again
                path.unlink()

    def load(self, allocate: Allocator, restore: Callable[[dict[str, Any]], Any]) -> Any:
        """What `restore` makes of the newest checkpoint that is intact. It gives None for one that it cannot use."""
        for path in self._files():
            try:
                with zipfile.ZipFile(path) as archive:
                    state = _unpack(json.loads(archive.read("state.json")), archive, allocate)
                if state := restore(state):
                    return state
            except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError):
                pass
            except OSError as error:
                if error.errno != 22:  # a damaged offset shows as an invalid seek; anything else is the disk's fault
                    raise
            log.warning("%s or the draws that go with it are damaged, so the run goes back to before it.", path)
            self._unusable.add(path)
        return None
