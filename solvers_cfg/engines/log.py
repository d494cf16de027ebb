"""A solver's log, kept as text and passed on to streams as it grows."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO


class Log:
    """IPOPT writes from C, so it is given a file to write, and we follow that file.

    Capturing the process's output instead would take other threads' lines with it.
    """

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams = streams
        self._parts: list[str] = []
        self._folder = tempfile.TemporaryDirectory(prefix="stlemq-", ignore_cleanup_errors=True)
        self._files = 0

    @property
    def text(self) -> str:
        return "".join(self._parts)

    def write(self, text: str) -> None:
        self._parts.append(text)
        for stream in self._streams:
            stream.write(text)
            stream.flush()

    def journal(self) -> "Journal":
        """A new file for IPOPT to write."""
        self._files += 1
        return Journal(Path(self._folder.name, f"{self._files}.log"), self)

    def close(self) -> None:
        self._folder.cleanup()


class Journal:
    """One file that IPOPT writes."""

    def __init__(self, path: Path, log: Log) -> None:
        self.path, self._log = path, log
        self._read = 0  # bytes
        path.touch()

    def pass_on(self) -> None:
        """Add to the log what has been written since the last call."""
        with self.path.open("rb") as file:
            file.seek(self._read)
            fresh = file.read()
        self._read += len(fresh)
        if fresh:
            self._log.write(fresh.decode(errors="replace").replace("\r\n", "\n"))
