"""The letters and numbers of a file, in its text form and in its binary one."""

from __future__ import annotations

import gzip
import math
import re
import struct
import zlib
from pathlib import Path

from cvxcomp.errors import ModelError

LARGEST_FILE = 1 << 27  # bytes, once unpacked; reading takes about fifty times as much memory
LINE = re.compile(rb"[ \t]*([^\s#][^\r\n#]*)?(?:#[^\r\n]*)?(?:\r\n?|\n|\Z)")
FILLED_LINE = re.compile(rb"([^\s#][^\r\n#]*)|#[^\r\n]*")


def contents(path: Path) -> bytes:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        try:
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(LARGEST_FILE + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ModelError(f"{path.name} is a damaged gzip file: {error}") from None
    if len(data) > LARGEST_FILE:
        raise ModelError(f"{path.name} is too large, as it holds more than {LARGEST_FILE >> 20} MB.")
    return data.removeprefix(b"\xef\xbb\xbf")


class Text:
    """A record is a line: perhaps a letter, then numbers, then perhaps a comment."""

    def __init__(self, name: str, data: bytes) -> None:
        self.name, self.data, self.offset = name, data, 0
        self._lines = (line for line in FILLED_LINE.finditer(data) if line[1])
        self.words: list[bytes] = []  # those that are left in the record, last first

    def error(self, cause: str) -> ModelError:
        before = self.data[: self.offset]
        line = 1 + before.count(b"\n") + before.count(b"\r") - before.count(b"\r\n")
        return ModelError(f"{self.name}, line {line}: {cause}.")

    def letter(self) -> str:
        """The one that begins the next record, or nothing at the end of the file."""
        if (line := next(self._lines, None)) is None:
            return ""
        self.offset, self.words = line.start(), line[1][1:].split()[::-1]
        return chr(line[1][0])

    def record(self) -> None:
        """Go on to one that has no letter."""
        if (line := next(self._lines, None)) is None:
            raise self.error("the file ends too early")
        self.offset, self.words = line.start(), line[1].split()[::-1]

    def integer(self, short: bool = False) -> int:
        word = self._word()
        if not word.lstrip(b"+-").isdigit() or len(word) > 18 or word[1:2] in (b"+", b"-"):
            raise self.error(f"a whole number is expected, and there is {word[:20].decode('latin-1')!r}")
        return int(word)

    def real(self) -> float:
        word = self._word()
        try:
            return self._checked(float(word))
        except ValueError:
            raise self.error(f"a number is expected, and there is {word[:20].decode('latin-1')!r}") from None

    def name_of_suffix(self) -> bytes:
        return self._word()

    def _checked(self, number: float) -> float:
        if math.isnan(number):
            raise self.error("a number is NaN")
        return number

    def _word(self) -> bytes:
        if not self.words:
            raise self.error("a number is missing")
        return self.words.pop()


class Binary(Text):
    """The same records without any separator, after a header in text."""

    def __init__(self, header: Text, big_endian: bool) -> None:
        line = LINE.match(header.data, header.offset)
        self.name, self.data, self.offset = header.name, header.data, line.end() if line else header.offset
        self._short, self._integer, self._real = (struct.Struct("<>"[big_endian] + code) for code in "hid")

    def error(self, cause: str) -> ModelError:
        return ModelError(f"{self.name}, byte {self.offset}: {cause}.")

    def letter(self) -> str:
        self.offset += 1
        return self.data[self.offset - 1 : self.offset].decode("latin-1")

    def record(self) -> None:
        pass

    def integer(self, short: bool = False) -> int:
        return int(self._unpacked(self._short if short else self._integer))

    def real(self) -> float:
        return self._checked(self._unpacked(self._real))

    def name_of_suffix(self) -> bytes:
        if not 0 <= (length := self.integer()) <= len(self.data) - self.offset:
            raise self.error("a name is longer than the file")
        self.offset += length
        return self.data[self.offset - length : self.offset]

    def _unpacked(self, form: struct.Struct) -> float:
        if self.offset + form.size > len(self.data):
            raise self.error("the file ends too early")
        self.offset += form.size
        number: float = form.unpack_from(self.data, self.offset - form.size)[0]
        return number
