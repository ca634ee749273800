"""From the bytes of a text file, compressed or not and in any encoding, to chunks of whole UTF-8 records."""

import bz2
import codecs
import gzip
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

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A quote opens a field only at its start: the one in `5" pipe` is a plain character.
_QUOTED_FIELD = re.compile(rb'(?<![^,;|\t\n ])"(?:[^"]++|"")*+(")?')


class Unreadable(Exception):
    """What is wrong with a file, and the remedy. The source adds the file's name."""


@contextmanager
def decompressed(path: Path) -> Iterator[Any]:
    """The file's contents. Compression is told from the first bytes, because standard input has no name."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        start = file.peek(10)[:10]
        if start.startswith(b"\x1f\x8b"):
            file = gzip.GzipFile(fileobj=file)
        elif re.match(rb"BZh\d1AY&SY", start):
            file = bz2.BZ2File(file)
        elif start.startswith(b"\xfd7zXZ"):
            file = lzma.LZMAFile(file)  # noqa: SIM115 (the stack closes it)
        elif start.startswith((b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18")):
            file = pa.input_stream(str(path), compression="zstd" if start[0] == 0x28 else "lz4")
        elif start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            members = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
            if len(members) != 1:
                raise Unreadable(f"it is an archive of {len(members)} files. Unpack it and name the one with the data")
            file = archive.open(members[0])
        yield stack.enter_context(file)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if re.match(rb"(?:[\t-~]\0){4}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[\t-~]){4}", start) else None


def text_blocks(path: Path, size: int) -> Iterator[bytes]:
    """Bytes in an encoding that extends ASCII, with every line ending in \\n."""
    with decompressed(path) as file:
        block = file.read(size).removeprefix(codecs.BOM_UTF8)
        encoding = _wide_encoding(block)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        after_return = False
        while block:
            following = file.read(size)
            if decoder:
                block = decoder.decode(block, final=not following).encode()
            if not following:
                block = block.removesuffix(b"\x1a")  # how DOS programs end a file
            block, after_return = block.removeprefix(b"\n") if after_return else block, block.endswith(b"\r")
            yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
            block = following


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


def _as_windows_text(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("hula-cp1252", _as_windows_text)


class Records:
    """`encoding` is for text that is not Unicode. Without it cp1252 is assumed, first at line `guessed_at`."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.encoding = path, encoding
        self.guessed_at: int | None = None

    def chunks(self, size: int) -> Iterator[tuple[int, bytes]]:
        """Chunks of about `size` bytes, each with the number of its first line."""
        line, rest = 1, b""
        for block in text_blocks(self.path, size):
            if line == 1 and block.count(b"\0", 0, 1024) > 16:
                raise Unreadable(f"it is not text, or it is damaged. hula reads {FORMATS}")
            rest += block
            if end := _whole_records(rest):
                yield line, self._utf8(rest[:end], line)
                line, rest = line + rest.count(b"\n", 0, end), rest[end:]
            if len(rest) > LONGEST_RECORD:
                limit = f"the limit of {LONGEST_RECORD:,} bytes"
                raise Unreadable(f"the row on line {line:,} is longer than {limit}. Is a closing quote missing?")
        if rest:
            if not _whole_records(rest + b"\n") > len(rest):
                raise Unreadable(f"a quote in the row on line {line:,} is never closed. Is the file cut short?")
            yield line, self._utf8(rest + b"\n", line)

    def _utf8(self, chunk: bytes, line: int) -> bytes:
        try:
            if not chunk.isascii():
                chunk.decode()
            return chunk
        except UnicodeDecodeError as error:
            if not self.encoding:
                self.guessed_at = self.guessed_at or line + chunk.count(b"\n", 0, error.start)
                return chunk.decode("utf-8", "hula-cp1252").encode()
        try:
            return chunk.decode(self.encoding).encode()
        except UnicodeDecodeError as error:
            line += chunk.count(b"\n", 0, error.start)
            raise Unreadable(f"line {line:,} is neither UTF-8 nor {self.encoding}. Correct data.encoding") from None
