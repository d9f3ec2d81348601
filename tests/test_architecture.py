"""Imports follow the direction in docs/architecture.md."""

import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "pkg" / "statera"
METHODS = {"mixed", "tail", "changepoint", "pointprocess", "network"}
# Each may import those after it.
LAYERS = ["datasets", "_r", "_inputs", "_numerics", "_core", "_kernels"]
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


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def circles(sources):
    """The sets of modules that import each other, directly or not. `sources` is by module name."""
    graph = nx.DiGraph()
    for name, source in sources.items():
        for target in imports(source):
            module = target if target in sources else target.rpartition(".")[0]
            if module in sources:
                graph.add_edge(name, module)
    return [sorted(each) for each in nx.strongly_connected_components(graph) if len(each) > 1]


@pytest.mark.parametrize("folder", sorted(METHODS | set(LAYERS)))
def test_no_modules_import_each_other(folder):
    files = (PACKAGE / folder).rglob("*.py")
    assert not circles({module_name(path): path.read_text("utf-8") for path in files})


def test_the_rule_catches_a_deferred_circle():
    sources = {"m.a": "from m.b import fit", "m.b": "def fit():\n from m import a", "m.c": ""}
    assert circles(sources) == [["m.a", "m.b"]]


def test_each_folder_can_be_read_from_its_listing():
    folders = (path.parent for path in PACKAGE.rglob("__init__.py"))
    sizes = {str(f): len([*f.glob("[!_]*.py"), *f.glob("*.R")]) for f in folders}
    assert not {folder: size for folder, size in sizes.items() if size > 24}


def test_only_the_core_touches_warnings():
    """Python's filters belong to the whole process, so changing them is not safe in threads."""
    users = [p for p in PACKAGE.rglob("*.py") if "warnings" in imports(p.read_text("utf-8"))]
    assert [module_name(path) for path in users] == ["statera._core.errors"]


def test_every_kernel_has_a_stub_and_knows_no_model():
    kernels = list((ROOT / "cython_ext").glob("*.pyx"))
    assert {path.stem for path in kernels} == {p.stem for p in PACKAGE.glob("_kernels/*.pyi")}
    lines = (line for path in kernels for line in path.read_text("utf-8").splitlines())
    assert not [line for line in lines if line.startswith(("import statera", "from statera"))]


def test_import_loads_neither_r_nor_matplotlib():
    code = "import sys, statera; print({'rpy2', 'matplotlib', 'narwhals'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
