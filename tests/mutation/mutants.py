"""Corrupting each public number of a result in turn, as a user would read it."""

import copy
import hashlib
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pytest

from statera._core.results import Result
from statera._r import session
from tests.public import is_method, needs_arguments, numbers, public_names


@dataclass(frozen=True)
class Subject:
    """A result to corrupt. `calls` gives the arguments of the methods that need some."""

    name: str
    kind: type
    make: Callable[[], Result]
    packages: tuple[str, ...] = ()
    calls: dict[str, tuple] = field(default_factory=dict)


def each(subjects):
    """Parametrises a test by subject, each marked with the R packages that it needs."""
    marked = [pytest.param(s, id=s.name, marks=pytest.mark.live_r(*s.packages)) for s in subjects]
    return pytest.mark.parametrize("subject", marked)


def corrupt(array):
    """The largest entry is off by 1%, or by 3 if it is a whole number; None if there is none."""
    size = np.where(np.isfinite(array), np.abs(array), -1.0)
    if size.size == 0 or size.max() < 0:
        return None
    wrong, at = np.array(array), np.unravel_index(size.argmax(), size.shape)
    if array.dtype.kind == "f":
        wrong[at] = 0.99 * array[at] if array[at] else 0.01
    else:
        wrong[at] += max(3, array[at] // 100)
    return wrong


def _spoil(value, path):
    for found, array, rebuild in numbers(value):
        if found == path and (wrong := corrupt(array)) is not None:
            return rebuild(wrong)
    return value


def mutant(result, name, path):
    """A copy of the result on which that one number reads wrong. All else reads as before."""
    if is_method(result, name):

        def member(self, *arguments, **options):
            return _spoil(getattr(result, name)(*arguments, **options), path)
    else:
        member = property(lambda self: _spoil(getattr(result, name), path))
    wrong = copy.copy(result)
    wrong.__class__ = type(type(result).__name__, (type(result),), {name: member})
    return wrong


def _remembering(run_code):
    """Most mutants ask R the same question."""
    answers = {}

    def run(*arguments):
        key = hashlib.sha256(pickle.dumps(arguments)).digest()
        if key not in answers:
            answers[key] = run_code(*arguments)
        return copy.deepcopy(answers[key])

    return run


def survivors(subject):
    """The numbers that `compare_r` neither catches nor lists as not checked, and the count caught.

    A result inside a result is not entered: it has its own `compare_r`, and its own subject.
    """
    alive, caught = [], 0
    with (
        mock.patch.object(session, "run_code", _remembering(session.run_code)),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        result = subject.make()
        assert type(result) is subject.kind
        honest = result.compare_r()
        honest.raise_if_failed()
        for name in public_names(result):
            if name in honest.not_checked:
                continue
            value = getattr(result, name)
            if is_method(result, name):
                if needs_arguments(value) and name not in subject.calls:
                    alive.append(f"{name}: give its arguments in Subject.calls")
                    continue
                value = value(*subject.calls.get(name, ()))
            for path, array, _ in numbers(value):
                listed = {".".join((name, *path[:n])) for n in range(len(path) + 1)}
                if listed & honest.not_checked.keys() or corrupt(array) is None:
                    continue
                if mutant(result, name, path).compare_r().verdict == "disagrees":
                    caught += 1
                else:
                    alive.append(".".join((name, *path)))
    return alive, caught


def assert_no_survivor(subject):
    alive, caught = survivors(subject)
    assert not alive and caught, f"{caught} caught; these survive: {alive}"
