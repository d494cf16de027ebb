"""What is kept with a model between solves."""

from collections.abc import Sequence
from typing import Any

from stlemq_model.solvers_cfg.plugin.reformulation.log_variables import Logged

from .batches import TermBatch
from .parsing import ActiveComponents, ParsedModel
from .program import Program


class ModelCache:
    """A model's last parse and program. It lives on the model, so the two are freed together."""

    def __init__(self) -> None:
        self.parsed: ParsedModel | None = None
        self._program: Program | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A clone or a pickle gets an empty tuple in its place."""
        return tuple, ()

    def read(
        self, components: ActiveComponents, logs: Sequence[Logged], sums: Sequence[Any] = ()
    ) -> ParsedModel:
        if self.parsed is None or not self.parsed.describes(components, logs, sums):
            self.forget()
            self.parsed = ParsedModel(components, logs, sums)
        return self.parsed

    def program(self, parsed: ParsedModel, batches: Sequence[TermBatch]) -> Program:
        if self._program is None or not self._program.serves(batches):
            self._program = Program(batches, len(parsed.variables), len(parsed.row_owners))
        return self._program

    def forget(self) -> None:
        self.parsed = self._program = None


def cache_of(model: Any) -> ModelCache:
    store = model.private_data()
    if not isinstance(store.get("cache"), ModelCache):
        store["cache"] = ModelCache()
    cache: ModelCache = store["cache"]
    return cache
