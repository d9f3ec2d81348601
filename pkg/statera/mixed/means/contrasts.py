"""The named families of contrasts between marginal means, and letter displays."""

import itertools
import math
import string
from fractions import Fraction
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from statera._core.errors import InputError
from statera._core.types import BoolArray, FloatArray, IntArray

ContrastName: TypeAlias = Literal[
    "eff", "pairwise", "revpairwise", "trt.vs.ctrl", "dunnett", "consec", "poly"
]
CONTRASTS = get_args(ContrastName)
# The adjustment for multiplicity that each gets unless another is asked for. Orthogonal
# polynomials answer separate questions, so they get none, as in emmeans.
USUAL_ADJUSTMENT = {"pairwise": "tukey", "revpairwise": "tukey", "dunnett": "mvt", "poly": "none"}

_MOST_PAIRED = 300  # means; their table has 44,850 rows
_DEGREES = "linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6"  # as in emmeans


class ContrastSet(NamedTuple):
    """A name and a row of weights for each contrast."""

    names: list[str]
    weights: FloatArray


def _differences(labels: list[str], first: IntArray, second: IntArray, sign: str) -> ContrastSet:
    names = [f"{labels[a]} {sign} {labels[b]}" for a, b in zip(first, second, strict=True)]
    units = np.eye(len(labels))
    return ContrastSet(names, units[first] - units[second])


def _polynomials(count: int) -> ContrastSet:
    """Orthogonal on equally spaced levels, in the smallest whole numbers, as tables print them.

    The Gram-Schmidt process runs on fractions, so those numbers are exact.
    """
    names = list(_DEGREES[: count - 1])
    basis: list[np.ndarray] = []
    for degree in range(len(names) + 1):
        row = np.array([Fraction(k**degree) for k in range(count)])
        for earlier in basis:
            row = row - earlier * (row @ earlier / (earlier @ earlier))
        row = row * math.lcm(*(x.denominator for x in row))
        basis.append(row / math.gcd(*(x.numerator for x in row)))
    return ContrastSet(names, np.array(basis[1:], dtype=float))


def named_contrasts(method: str, labels: list[str], control: int, sign: str) -> ContrastSet:
    """`control` is the position of the control level, and `sign` joins two labels in a name."""
    count = len(labels)
    positions = np.arange(count)
    if count < 2:
        raise InputError("There is only one mean to compare. Name a factor, or give values in at=.")
    if method in ("pairwise", "revpairwise"):
        if count > _MOST_PAIRED:
            raise InputError(f"{count:,} means make too many pairs; compare with a control level.")
        pairs = np.triu_indices(count, 1) if method == "pairwise" else np.tril_indices(count, -1)
        return _differences(labels, pairs[0], pairs[1], sign)
    if method == "consec":
        return _differences(labels, positions[1:], positions[:-1], sign)
    if method in ("trt.vs.ctrl", "dunnett"):
        return _differences(
            labels, np.delete(positions, control), np.full(count - 1, control), sign
        )
    if method == "poly":
        return _polynomials(count)
    return ContrastSet([f"{label} effect" for label in labels], np.eye(count) - 1 / count)


def letter_display(differ: BoolArray) -> list[str]:
    """Letters for each mean, such that two share a letter exactly if they do not `differ`.

    This is the insert-and-absorb algorithm of Piepho (2004). Each letter is a largest set of means
    of which no two differ.
    """
    alphabet = string.ascii_lowercase + string.ascii_uppercase
    sets = {frozenset(range(len(differ)))}
    for a, b in np.argwhere(np.triu(differ)).tolist():
        split = {each for each in sets if a in each and b in each}
        sets -= split
        for new in [each - {member} for each, member in itertools.product(split, (a, b))]:
            if not any(new <= other for other in sets):
                sets.add(new)
        if len(sets) > 10 * len(alphabet):  # the count can grow exponentially, so stop early
            break
    if len(sets) > len(alphabet):
        raise InputError(f"These means need more than {len(alphabet)} letters; use pairs().")
    lettered = list(zip(alphabet, sorted(sets, key=sorted), strict=False))
    return ["".join(x for x, each in lettered if k in each) for k in range(len(differ))]
