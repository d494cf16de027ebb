"""The one place where a file's bytes become text."""

import codecs
import os
from pathlib import Path

from stlemq_model.core.errors import InputError, brief

FileName = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def decode(data: bytes, path: FileName, encoding: str | None = None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding had to be guessed."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not marked and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(encoding or marked or "utf-8")
    except LookupError:
        raise InputError(f"encoding = {encoding!r}: no such encoding") from None
    except UnicodeError as error:
        if encoding or marked:
            raise InputError(f"{path}: is not valid {encoding or marked}: {error}") from None
        # Numbers and keys are the same in every Windows code page; only free text can differ.
        text, guessed = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), guessed
