"""Public functions and methods name every parameter, give it a real type, and show an example."""

import doctest
import inspect
import re
import tomllib
from functools import cached_property
from importlib import import_module
from pathlib import Path

import pytest

import statera as st
from tests.released.examples import MODULES
from tests.released.test_stored import current

ROOT = Path(__file__).parent.parent
PUBLIC_MODULES = [import_module(f"statera{name}") for name in MODULES]


def public_functions():
    for module in PUBLIC_MODULES:
        for item in (getattr(module, name) for name in module.__all__):
            members = [item]
            if inspect.isclass(item):
                members = [getattr(item, name) for name in dir(item) if name[0] != "_"]
            for member in (inspect.unwrap(getattr(x, "__func__", x)) for x in members):
                if inspect.isfunction(member) and member.__module__.startswith("statera"):
                    yield f"{member.__module__}.{member.__qualname__}", member


FUNCTIONS = dict(public_functions())
ENTRY_POINTS = [name for name in st.__all__ if inspect.isfunction(getattr(st, name))]


def parameters(function):
    return [
        p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")
    ]


def test_every_parameter_is_named():
    missing = [
        f"{name}: {p.name}"
        for name, function in FUNCTIONS.items()
        for p in parameters(function)
        if not re.search(rf"\b{p.name}\b", function.__doc__ or "")
    ]
    assert len(FUNCTIONS) > 100 and not missing, "\n".join(missing)


def test_help_shows_the_names_of_type_aliases():
    """Spelt out, the alias of a table or a series alone is over a thousand characters."""
    long = [
        f"{name}: {p.name}"
        for name, function in FUNCTIONS.items()
        for p in parameters(function)
        if len(str(p)) > 160
    ]
    assert not long, "\n".join(long)


def test_answers_are_repeatable_by_default_and_draws_are_not():
    draws = re.compile(r"\.(simulate\w*|sample|bootstrap|random_\w+)$")
    for name, function in FUNCTIONS.items():
        seed = inspect.signature(function).parameters.get("seed")
        if seed and not name.endswith("ChangePoints.conf_int"):  # which reuses the fit's seed
            assert seed.default == (None if draws.search(name) else 0), name


@pytest.mark.filterwarnings("ignore::statera.StateraWarning")
def test_the_reference_lists_every_attribute_of_a_result():
    """Methods and properties get entries of their own; the class's docstring must name the rest."""
    public = {getattr(m, name) for m in PUBLIC_MODULES for name in m.__all__ if name[0].isupper()}
    missing = {
        f"{type(item).__name__}.{name}"
        for item in current().values()
        if type(item) in public
        for name in getattr(item, "__dict__", ())
        if name[0] != "_" and not inspect.isdatadescriptor(getattr(type(item), name, None))
        if not isinstance(getattr(type(item), name, None), cached_property)
        if not re.search(rf"\b{name}\b", type(item).__doc__)
    }
    assert not missing, sorted(missing)


def test_no_signature_has_a_bare_any():
    loose = [
        f"{name}: {key}"
        for name, function in FUNCTIONS.items()
        for key, kind in function.__annotations__.items()
        if str(kind) in ("typing.Any", "Any")
    ]
    assert not loose, "\n".join(loose)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_each_entry_point_ends_in_an_example(name):
    assert ">>>" in getattr(st, name).__doc__.partition("Examples\n")[2]


@pytest.mark.parametrize("name", [x for x, f in FUNCTIONS.items() if ">>>" in (f.__doc__ or "")])
def test_examples_run(name):
    test = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


def test_the_version_is_the_same_everywhere():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert declared == st.__version__
    assert f"\nversion: {declared}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
