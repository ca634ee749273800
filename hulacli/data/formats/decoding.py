"""From the bytes of a text file, compressed or not and in any encoding, to chunks of whole UTF-8 records."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

LONGEST_RECORD = 16_000_000
FORMATS = "CSV, Parquet, Feather, Arrow, JSON Lines, .xlsx, and the data files of Stata, SPSS, SAS and R"

# Given all the code pages, detectors take a few accents in a table for Thai or Chinese.
_UNSTATED = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SAMPLE_BYTES = 256
# A quote opens a field only at its start: the one in `5" pipe` is a plain character.
_QUOTED_FIELD = re.compile(rb'(?<![^,;|\t\n ])"(?:[^"]++|"")*+(")?')


class Unreadable(Exception):
    """What is wrong with a file, and the remedy. The source adds the file's name."""


def damaged(evidence: str) -> Unreadable:
    return Unreadable(f"it is truncated or corrupt ({evidence}). Copy or export it again")


@contextmanager
def decompressed(path: Path) -> Iterator[Any]:
    """The file's contents. Compression is told from the first bytes, because standard input has no name."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        while re.match(rb"[P-_]\*M\x18", start := file.read(10)):  # a skippable frame of zstd or lz4
            file.seek(int.from_bytes(start[4:8], "little") - 2, io.SEEK_CUR)
        file.seek(-len(start), io.SEEK_CUR)
        if start.startswith(b"\x1f\x8b"):
            file = gzip.GzipFile(fileobj=file)
        elif re.match(rb"BZh\d1AY&SY", start):
            file = bz2.BZ2File(file)
        elif start.startswith(b"\xfd7zXZ"):
            file = lzma.LZMAFile(file)  # noqa: SIM115 (the stack closes it)
        elif start.startswith((b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18")):
            file = pa.input_stream(file, compression="zstd" if start[0] == 0x28 else "lz4")
        elif start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            members = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
            if len(members) != 1:
                raise Unreadable(f"it is an archive of {len(members)} files. Unpack it and name the one with the data")
            file = archive.open(members[0])
        yield stack.enter_context(file)


class Encoding:
    """A file's encoding: the one that is stated, or else the one that chardet finds in its first text beyond ASCII."""

    def __init__(self, stated: str | None) -> None:
        self.name, self.guessed, self.notes = stated, False, list[str]()

    def settle(self, sample: bytes) -> str:
        if not self.name:
            import chardet

            self.name = chardet.detect(sample, include_encodings=_UNSTATED)["encoding"]
            if not self.name:
                raise Unreadable(f"it is not text, or it is damaged. hula reads {FORMATS}")
            self.guessed = "1252" in self.name  # any other code page passes for it
            if self.guessed:
                word = next((word for word in re.split(rb'[\0-\x1f",;|]', sample) if not word.isascii()), sample)
                shown = word[:40].decode(self.name, "replace")
                self.notes = [f"read as Windows cp1252, which gives {shown!r}. If that is wrong, set data.encoding."]
        return self.name

    @contextmanager
    def decoding(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError as error:
            text = error.object[max(error.start - 20, 0) :][:40] if isinstance(error, UnicodeDecodeError) else b""
            raise Unreadable(
                f"its text is not {self.name}, as {text!r} shows. Set data.encoding to the one it was saved in"
            ) from None

    def text(self, cell: bytes) -> str:
        with self.decoding():
            return cell.decode("ascii" if cell.isascii() else self.settle(cell + b"\n"))

    def recoded(self, cell: str) -> str:
        """For a library that was told to read Latin-1, which keeps every byte."""
        return self.text(cell.encode("latin-1"))


def text_encoding(path: Path, stated: str | None) -> Encoding:
    encoding = Encoding(stated)
    with decompressed(path) as file:
        while not encoding.name and (block := file.read(1 << 16)):
            if not block.isascii() or b"\0" in block:
                first = next(re.finditer(rb"[^\1-\x7f]", block)).start() // 4 * 4  # whole characters of UTF-32
                encoding.settle((block + file.read(_SAMPLE_BYTES))[: first + _SAMPLE_BYTES])
    return encoding if encoding.name else Encoding("utf-8")


@contextmanager
def opened_text(path: Path, encoding: Encoding) -> Iterator[io.TextIOWrapper]:
    """Every line ends in \\n. A byte order mark is dropped even if the encoding is stated as plain UTF-8."""
    name = "utf-8-sig" if codecs.lookup(str(encoding.name)).name == "utf-8" else encoding.name
    with decompressed(path) as file, encoding.decoding(), io.TextIOWrapper(file, name) as text:
        yield text


def _whole_records(text: bytes) -> int:
    """The length of the part of `text` that ends with a line break outside quotes."""
    end = text.rfind(b"\n") + 1
    if b'"' not in text or text.count(b'"', 0, end) % 2 == 0:
        return end
    for field in reversed(list(_QUOTED_FIELD.finditer(text, 0, end))):
        if field.end() < end and field[1]:
            break
        end = min(end, text.rfind(b"\n", 0, field.start()) + 1)
    return end


def record_chunks(path: Path, encoding: Encoding, size: int) -> Iterator[tuple[int, bytes]]:
    """UTF-8 in chunks of about `size` characters, each with the number of its first line."""
    line, rest = 1, b""
    with opened_text(path, encoding) as file:
        while block := file.read(size):
            rest += block.encode()
            if end := _whole_records(rest):
                yield line, rest[:end]
                line, rest = line + rest.count(b"\n", 0, end), rest[end:]
            if len(rest) > LONGEST_RECORD:
                limit = f"the limit of {LONGEST_RECORD:,} bytes"
                raise Unreadable(f"the row on line {line:,} is longer than {limit}. Is a closing quote missing?")
    if rest := rest.removesuffix(b"\x1a"):  # how DOS programs end a file
        if not _whole_records(rest + b"\n") > len(rest):
            raise Unreadable(f"a quote in the row on line {line:,} is never closed. Is the file cut short?")
        yield line, rest + b"\n"
