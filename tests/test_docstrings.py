"""Every example in a docstring runs."""

import doctest
import importlib
import pkgutil

import pytest
from matplotlib import pyplot

import stlemq_model
from stlemq_model.solvers_cfg import registry


def examples():
    for found in pkgutil.walk_packages(stlemq_model.__path__, "stlemq_model."):
        source = found.module_finder.find_spec(found.name).loader.get_source(found.name)
        if ">>> " in source:  # others may need an optional package
            module = importlib.import_module(found.name)
            yield from (test for test in doctest.DocTestFinder().find(module) if test.examples)


@pytest.mark.parametrize("example", list(examples()), ids=lambda example: example.name)
def test_an_example_gives_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    example.globs = {"__name__": "example"}  # a reader has none of the module's names
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failed = runner.run(example, out=report.append).failed
    pyplot.close("all")
    assert not failed, "".join(report)


@pytest.mark.parametrize("part", ["", ".pyomo", ".casadi", ".paper", ".plots"])
def test_every_public_name_has_an_example(part):
    module = importlib.import_module(f"stlemq_model{part}")
    assert [name for name in module.__all__ if ">>> " not in getattr(module, name).__doc__] == []
