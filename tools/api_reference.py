"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from statera._core.results import Reported

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
PACKAGES = ("tail", "mixed", "changepoint", "pointprocess", "network", "r", "datasets", "")


def _signature(item: Any) -> str:
    signature = inspect.signature(item)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def _text(item: Any) -> str:
    """The opening paragraphs as prose, and numpydoc's sections as they are laid out."""
    prose, *sections = re.split(r"\n\n(?=\w[\w ]*\n---+\n)", inspect.getdoc(item) or "", maxsplit=1)
    return prose + "".join(f"\n\n```text\n{section}\n```" for section in sections)


def _members(owner: type, documented: set[type]) -> Iterator[str]:
    """Public methods and properties, except those inherited from a class with its own entry."""
    bases = [base for base in owner.__mro__[1:] if base in documented]
    for name in dir(owner):
        member = inspect.getattr_static(owner, name)
        if name[0] == "_" or any(inspect.getattr_static(b, name, None) is member for b in bases):
            continue
        found = getattr(owner, name)
        if inspect.isfunction(found) or inspect.ismethod(found):
            yield f"**`.{name}{_signature(found)}`** {_text(found)}"
        elif hasattr(member, "fget") or hasattr(member, "func"):
            yield f"**`.{name}`** {_text(found)}"


def reference() -> str:
    """The page. A name exported twice is listed under the package that defines it."""
    modules = [import_module(f"statera.{name}".rstrip(".")) for name in PACKAGES]
    homes: dict[Any, tuple[Any, str]] = {}
    for module in modules:
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item) and (
                item not in homes
                or item.__module__.startswith(f"{module.__name__}.")
                and module is not modules[-1]
            ):
                homes[item] = module, name
    top = {getattr(modules[-1], name) for name in modules[-1].__all__}
    parts = ["# API reference", "Built from the docstrings by `make docs`."]
    for module in modules:
        parts.append(f"## {module.__name__}")
        for item, name in ((i, n) for i, (home, n) in homes.items() if home is module):
            prefix = "st" if item in top else module.__name__.replace("statera", "st")
            parts.append(f"### {prefix}.{name}")
            if inspect.isclass(item):
                if not issubclass(item, Reported | tuple | Exception):  # users construct it
                    parts.append(f"`{name}{_signature(item)}`")
                parts += [_text(item), *_members(item, set(homes))]
            else:
                parts += [f"`{name}{_signature(item)}`", _text(item)]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
