"""Imports follow the direction in docs/architecture.md."""

import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "pkg" / "statera"
BASE = {"_core", "_kernels"}
MODELS = {"mixed", "tail", "changepoint", "pointprocess", "network"}
ALLOWED = dict.fromkeys(MODELS, BASE) | {
    "tail": BASE | {"mixed"},
    "r": BASE | MODELS,
    "_core": set(),
    "_kernels": set(),
    "datasets": set(),
}


def imports(node, context="module"):
    """(module, context) pairs; the context is "module", "typing" or the enclosing function."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, context) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ((f"{node.module}.{alias.name}", context) for alias in node.names)
    elif isinstance(node, ast.FunctionDef):
        context = node.name
    elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        context = "typing"
    for child in ast.iter_child_nodes(node):
        yield from imports(child, context)


def violations(package, source):
    for module, context in imports(ast.parse(source)):
        top, _, rest = module.partition(".")
        target = rest.partition(".")[0]
        allowed = ALLOWED[package] | {
            package,
            "r" if context in ("typing", "compare_r") else package,
        }
        if (top == "rpy2" and package != "r") or (top == "statera" and target not in allowed):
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


def test_every_kernel_has_a_stub_and_knows_no_model():
    kernels = list((ROOT / "cython_ext").glob("*.pyx"))
    assert {path.stem for path in kernels} == {p.stem for p in PACKAGE.glob("_kernels/*.pyi")}
    lines = (line for path in kernels for line in path.read_text("utf-8").splitlines())
    assert not [line for line in lines if line.startswith(("import statera", "from statera"))]


def test_import_loads_neither_r_nor_matplotlib():
    code = "import sys, statera; print({'rpy2', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
