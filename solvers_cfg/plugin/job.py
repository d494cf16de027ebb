"""One call of `solve`: its options, log and clock, and the runs of IPOPT that it makes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any

from stlemq_model.core.errors import InputError
from stlemq_model.core.garbage import collector_paused
from stlemq_model.formulations.pyomo.block import machines_in
from stlemq_model.solvers_cfg.engines.log import Log
from stlemq_model.solvers_cfg.engines.nlp import Engine, Numbers, Outcome
from stlemq_model.solvers_cfg.engines.options import ipopt_options, read_option_file, refusal
from stlemq_model.solvers_cfg.settings import Options, defaults

from .compiler.cache import cache_of
from .compiler.parsing import active_components
from .compiler.translation import Translation
from .reformulation.log_variables import choose_logs
from .reformulation.remainders import choose_remainders

_OPTION_FILE = "ipopt.opt"  # IPOPT looks for it in the working folder


def given_options(options: Options) -> Options:
    """A user's options, over those in their option file."""
    # Pyomo's older interface marks with OF_ an option that is to go through such a file.
    given = {name.removeprefix("OF_"): value for name, value in options.items()}
    path = given.pop("option_file_name", _OPTION_FILE if Path(_OPTION_FILE).is_file() else "")
    return (read_option_file(path) if path else {}) | given


class Job:
    """Use it in a `with` statement, which closes its files."""

    def __init__(self, model: Any, config: Any, engine: type[Engine], given: Options) -> None:
        limit = math.inf if config.time_limit is None else config.time_limit
        self.deadline = perf_counter() + limit
        self.model, self.config, self._engine = model, config, engine
        self.components = active_components(model)
        self.machines = machines_in(model)
        self.iterations = self.evaluations = 0
        self.rebuilt = False  # the model's expressions had to be read
        self.build_time = 0.0
        self.warnings: list[str] = []  # for the log and the result's message

        self.layers = ["blocks"] if self.machines else []  # of the default options
        self.options = ipopt_options(defaults("pyomo-ipopt", *self.layers) | given)
        self.bonmin_options: Options = {}
        self.warm = self.options.get("warm_start_init_point") == "yes"
        self.tolerance = self.options.get("constr_viol_tol", 1e-4)  # IPOPT's default
        self._files = ExitStack()
        self.log = self._files.enter_context(closing(Log(self._log_streams())))

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def _log_streams(self) -> Sequence[Any]:
        """Where the log goes. IPOPT's options are changed so that it writes only its journal."""
        options, streams = self.options, list(self.config.tee)
        level = options.get("print_level", 5)
        if streams:
            options["print_level"] = 0
        if level == 0:
            streams = []
        options.setdefault("file_print_level", level or 5)
        options["option_file_name"] = ""  # it has been read
        mode = "a" if options.pop("file_append", "no") == "yes" else "w"
        if path := options.pop("output_file", ""):
            try:
                file = open(path, mode, encoding="utf-8")  # noqa: SIM115
            except OSError as error:
                raise refusal("output_file", path, f"cannot be written ({error})") from None
            streams.append(self._files.enter_context(file))
        return streams

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        self.config.timer.start(name)
        try:
            yield
        finally:
            self.config.timer.stop(name)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    @property
    def out_of_time(self) -> bool:
        return perf_counter() >= self.deadline

    def translate(self) -> Translation:
        """The model as an NLP."""
        began = perf_counter()
        with self.timed("translate"), collector_paused():
            cache = cache_of(self.model)
            earlier = cache.parsed
            logs, sums = choose_logs(self.machines), choose_remainders(self.machines)
            parsed = cache.read(self.components, logs, sums)
            self.rebuilt |= parsed is not earlier
            translation = Translation(self.model, cache, parsed, self.machines)
        self.build_time += perf_counter() - began
        return translation

    def engine(self, translation: Translation, quiet: bool = False, **changes: Any) -> Engine:
        """IPOPT, for as long as this job lasts."""
        options = self.options | changes
        if math.isfinite(self.deadline):  # the engine's own test misses the restoration phase
            left = max(self.deadline - perf_counter(), 1e-9)
            options["max_wall_time"] = min(options.get("max_wall_time", math.inf), left)
        if quiet:
            options["print_level"] = 0
        engine = self._engine(translation.program.nlp, options, None if quiet else self.log)
        return self._files.enter_context(closing(engine))

    def run(self, engine: Engine, numbers: Numbers) -> Outcome:
        with self.timed("ipopt"):
            outcome = engine.solve(numbers, deadline=self.deadline)
        self.iterations += outcome.iterations
        self.evaluations += outcome.evaluations
        return outcome


def refuse_discrete(translation: Translation) -> None:
    free = translation.discrete & translation.program.live_columns
    if free.any():
        variable = translation.parsed.variables[free.argmax()]
        raise InputError(
            f"{variable.name} is a free discrete variable, and IPOPT solves continuous problems "
            "only; use stlemq.bonmin, fix it, or relax it with 'core.relax_integer_vars'"
        )
