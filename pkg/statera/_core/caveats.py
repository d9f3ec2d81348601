"""What a fit has to say about itself, as records that code can tell apart."""

from collections.abc import Iterable
from typing import NamedTuple

from statera._core.storage import stored


@stored("caveat")
class Caveat(NamedTuple):
    """`text` is for people, and may be reworded at any time. Code looks only at `kind`, a short
    name such as "singular" or "correlated_noise"."""

    kind: str
    text: str


def texts(caveats: Iterable[Caveat], *kinds: str) -> list[str]:
    """The texts of the caveats of these kinds, or of all if no kind is named."""
    return [caveat.text for caveat in caveats if not kinds or caveat.kind in kinds]
