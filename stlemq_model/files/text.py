"""The one place where a file's bytes become text."""

import codecs
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from stlemq_model.core.errors import InputError, brief

FileName = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CHUNK = 1 << 20  # characters


def read_bytes(path: FileName, megabytes: int) -> bytes:
    """A file's content, unless it is larger than the limit."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path = {brief(path)}: must be a file name")
    limit = megabytes * 1_000_000
    try:
        with Path(path).open("rb") as file:
            # A pipe or device has no size, so the read is bounded too.
            if (
                os.fstat(file.fileno()).st_size <= limit
                and len(data := file.read(limit + 1)) <= limit
            ):
                return data
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    raise InputError(f"{path}: too large; the limit for this kind of file is {megabytes} MB")


class Text(NamedTuple):
    """A text file. It stays in bytes, which take a quarter of the room that a string may."""

    data: bytes
    encoding: str
    guessed: bool  # it is not Unicode, and nobody named its code page
    line_ends: int = 0

    def open(self) -> io.TextIOWrapper:
        errors = "replace" if self.guessed else "strict"
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors)

    def lines(self) -> Iterator[str]:
        """With plain line ends, and without a byte-order mark or the end mark of DOS."""
        return (line.lstrip("\ufeff").rstrip("\x1a") for line in self.open())


def decode(data: bytes, path: FileName, encoding: str | None = None) -> Text:
    """Find the encoding, and check that all of the file is text in it."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not marked and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if marked and encoding and marked.replace("-", "").startswith(encoding.replace("-", "")):
        encoding = marked  # "utf-16" alone would insist on a byte-order mark
    try:
        return _checked(Text(data, encoding or marked or "utf-8", guessed=False), path)
    except LookupError:
        raise InputError(f"encoding = {encoding!r}: no such encoding") from None
    except UnicodeError as error:
        if encoding or marked:
            reason = getattr(error, "reason", error)
            raise InputError(f"{path}: is not valid {encoding or marked}: {reason}") from None
    # Numbers and keys are the same in every Windows code page; only free text can differ.
    return _checked(Text(data, "cp1252", guessed=True), path)


def _checked(text: Text, path: FileName) -> Text:
    line_ends, stream = 0, text.open()
    while chunk := stream.read(_CHUNK):
        if "\0" in chunk:
            raise InputError(f"{path}: is not a text file")
        line_ends += chunk.count("\n")
    return text._replace(line_ends=line_ends)
