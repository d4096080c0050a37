"""Shift-Tab on any public call shows what comes back, and an example that runs."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import phi4nb as p4
from interface import MODULES

PUBLIC = {
    item: f"{module.__name__}.{name}"
    for module in MODULES
    for name in module.__all__
    if (item := getattr(module, name)) is not p4.ReliabilityWarning
}
METHODS = {
    method: method.__qualname__
    for kind in filter(inspect.isclass, PUBLIC)
    for _, method in inspect.getmembers_static(kind, inspect.isfunction)
    if method.__module__.startswith("phi4nb") and ">>>" in (method.__doc__ or "")
}
WHOLE_PAPER = [p4.paper.reproduce, p4.paper.Reproduction]
CASES = [
    pytest.param(item, id=name, marks=[pytest.mark.slow] * (item in WHOLE_PAPER))
    for item, name in (PUBLIC | METHODS).items()
]


def test_every_call_says_what_it_returns_and_has_an_example():
    for item, name in (PUBLIC | METHODS).items():
        assert ">>>" in item.__doc__, name
        assert inspect.isclass(item) or "Returns:" in item.__doc__, name


@pytest.mark.parametrize("item", CASES)
def test_the_example_runs(item, tmp_path, monkeypatch):
    if item is p4.to_pyerrors:
        pytest.importorskip("pyerrors")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(item.__doc__, {"p4": p4}, "example", None, None)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert outcome.attempted and not outcome.failed
