"""What is kept with a model between solves."""

from collections.abc import Sequence
from typing import Any

from stlemq_model.solvers_cfg.plugin.reformulation.log_variables import Logged

from .batches import Batch
from .program import Program
from .reading import Reading, Rows


class Memory:
    """A model's last reading and program. It lives on the model, so the two are freed together."""

    def __init__(self) -> None:
        self.reading: Reading | None = None
        self._program: Program | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A clone or a pickle gets an empty tuple in its place."""
        return tuple, ()

    def read(self, rows: Rows, logs: Sequence[Logged], sums: Sequence[Any] = ()) -> Reading:
        if self.reading is None or not self.reading.describes(rows, logs, sums):
            self.forget()
            self.reading = Reading(rows, logs, sums)
        return self.reading

    def program(self, reading: Reading, batches: Sequence[Batch]) -> Program:
        if self._program is None or not self._program.serves(batches):
            self._program = Program(batches, len(reading.variables), len(reading.row_owners))
        return self._program

    def forget(self) -> None:
        self.reading = self._program = None


def memory_of(model: Any) -> Memory:
    store = model.private_data()
    if not isinstance(store.get("memory"), Memory):
        store["memory"] = Memory()
    memory: Memory = store["memory"]
    return memory
