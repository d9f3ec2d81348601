"""Text labels that look alike, and the order in which text is sorted."""

import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np

from statera._core.errors import listing, warn


def label_text(label: object) -> str:
    """A label as a file would spell it, in one Unicode form.

    macOS often writes "é" as "e" and a combining accent, where Windows writes one character.
    """
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    text = str(tuple(map(label_text, label)) if isinstance(label, tuple) else label)
    return unicodedata.normalize("NFC", text)


def dictionary_key(text: str) -> tuple[str, str]:
    """R's order in an English locale: accents and case only break ties, lower case first."""
    if text.isascii():
        return text.lower(), text.swapcase()
    letters = unicodedata.normalize("NFD", text)
    return "".join(c for c in letters if not unicodedata.combining(c)).casefold(), text.swapcase()


def _as_displayed(text: str) -> str:
    """Without what a reader cannot see, such as a byte-order mark or a zero-width space."""
    if text.isascii():
        return text
    visible = (c for c in text if unicodedata.category(c) != "Cf")
    return unicodedata.normalize("NFKC", "".join(visible))


def warn_of_unicode_twins(labels: Iterable[object], name: str) -> None:
    """Warn of distinct labels that look the same on a screen."""
    texts = [label for label in labels if isinstance(label, str)]
    if all(map(str.isascii, texts)):
        return
    seen = Counter(map(_as_displayed, texts))
    if twins := [text for text in texts if seen[_as_displayed(text)] > 1]:
        spelt = ", ".join(ascii(str(text)) for text in twins[:4])
        warn(
            f"{name} has labels that look alike but differ in their Unicode characters: {spelt}. "
            "They are kept apart. If they are the same, spell them alike: pandas' "
            '.str.normalize("NFKC") mends accents, and .str.replace removes invisible characters.'
        )


def warn_of_near_twins(labels: Iterable[object], name: str, unit: str) -> None:
    """Blank labels, and those that differ only in case, spaces, type or Unicode form, are seldom
    meant. `unit` says what a label stands for, such as "site"."""
    labels = list(labels)
    warn_of_unicode_twins(labels, name)
    # Twins in Unicode have had their own warning, so one of each is enough here.
    distinct = {_as_displayed(x) if isinstance(x, str) else x: x for x in labels}
    keys = {x: " ".join(label_text(shown).split()).casefold() for shown, x in distinct.items()}
    seen = Counter(keys.values())
    if odd := [label for label, key in keys.items() if not key or seen[key] > 1]:
        warn(
            f"{name} has labels that are blank or differ only by spaces, case or type: "
            f"{listing(odd)}. Each counts as a {unit} of its own. If they are the same, spell "
            "them alike; mark blanks as missing."
        )
