"""Imports follow the direction in docs/architecture.md."""

import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "pkg" / "statera"
METHODS = {"mixed", "tail", "changepoint", "pointprocess", "network"}
LAYERS = ["datasets", "_r", "_inputs", "_core", "_kernels"]  # each may import those after it
ALLOWED = {name: set(LAYERS[i:]) for i, name in enumerate(LAYERS)}
ALLOWED |= {name: {name, *LAYERS} for name in METHODS} | {"tail": {"tail", "mixed", *LAYERS}}
ONLY_IN = {"rpy2": "_r"} | dict.fromkeys(["narwhals", "pyarrow"], "_inputs")
NEVER = {"polars", "duckdb", "xarray", "geopandas", "libpysal", "importlib.import_module"}


def imports(source):
    """Every import, wherever it stands: in a function or under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = "statera.relative" if node.level else node.module
            yield from (f"{home}.{alias.name}" for alias in node.names)


def violations(package, source):
    for module in imports(source):
        top, _, rest = module.partition(".")
        upward = top == "statera" and rest.partition(".")[0] not in ALLOWED[package]
        if upward or {top, module} & NEVER or ONLY_IN.get(top, package) != package:
            yield module


def test_imports_point_one_way():
    files = list(PACKAGE.glob("*/**/*.py"))
    found = {
        f"{path.relative_to(PACKAGE)} imports {module}"
        for path in files
        for module in violations(path.relative_to(PACKAGE).parts[0], path.read_text("utf-8"))
    }
    assert len(files) > 50 and not found


def test_the_rule_catches_a_wrong_import():
    source = "import rpy2\nfrom statera.tail import hill\ndef fit():\n from statera.r import status"
    assert len(list(violations("mixed", source))) == 3
    assert list(violations("_core", "if TYPE_CHECKING:\n from statera._r import session"))


def test_every_kernel_has_a_stub_and_knows_no_model():
    kernels = list((ROOT / "cython_ext").glob("*.pyx"))
    assert {path.stem for path in kernels} == {p.stem for p in PACKAGE.glob("_kernels/*.pyi")}
    lines = (line for path in kernels for line in path.read_text("utf-8").splitlines())
    assert not [line for line in lines if line.startswith(("import statera", "from statera"))]


def test_import_loads_neither_r_nor_matplotlib():
    code = "import sys, statera; print({'rpy2', 'matplotlib', 'narwhals'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
