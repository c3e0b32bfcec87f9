import ast
import collections
import enum
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import sgdkit as sk
from tests import released_docs

ROOT = Path(__file__).parent.parent
LAYERS = [
    "core",
    "engine sets",
    "sweeps penalties losses mirrors schedules",
    "kernels data",
    "problems",
    "methods",
    "compat",
    "solving",
    "fitting theory transforms",
    "online programming comparing estimators testing",
    "plot loading",
    "solver",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def test_imports_point_one_way():
    for path in (ROOT / "sgdkit").rglob("*.py"):
        own = path.relative_to(ROOT / "sgdkit").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert "._src" not in node.module
                for parts in (f"{node.module}.{alias.name}".split(".") for alias in node.names):
                    if parts[0] == "sgdkit" and own not in ("__init__", parts[1]):
                        assert RANK[parts[1]] < RANK[own], f"{path} imports {node.module}"


@pytest.mark.parametrize("package", ["engine", "sweeps"])
def test_the_engine_and_the_sweeps_import_nothing_of_the_solver(package):
    for path in (ROOT / "sgdkit" / package).rglob("*.py"):
        imported = set(re.findall(r"from sgdkit\.?(\w*)", path.read_text()))
        assert imported <= {"core", "engine", package}, path


def test_no_imports_form_a_circle():
    """Those inside functions and under TYPE_CHECKING count too."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "sgdkit").rglob("*.py")
    }
    imports = collections.defaultdict(set)
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imports[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[module] |= {name if name in files else node.module for name in names}
    graphlib.TopologicalSorter(imports).prepare()  # Its error lists the circle.


def private_names(module):
    """The underscored names that a module defines, and those that it uses."""
    defined, used = set(), set()
    for node in ast.walk(module):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                defined.add(name)
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                defined.add(name)
            case ast.Attribute(_, name) | ast.alias(name) | ast.keyword(str(name)):
                used.add(name)
    return ({name for name in names if re.match("_[a-zA-Z]", name)} for names in (defined, used))


def test_no_package_uses_the_private_names_of_another():
    defined, used = collections.defaultdict(set), collections.defaultdict(set)
    for path in (ROOT / "sgdkit").rglob("*.py"):
        package = path.relative_to(ROOT / "sgdkit").parts[0]
        own, other = private_names(ast.parse(path.read_text()))
        defined[package] |= own
        used[package] |= other
    # A named tuple's public names, and the hooks that users wrote for the first release.
    allowed = {
        "_replace",
        "_make",
        "_fields",
        "_asdict",
        "_step",
        "_project",
        "_contains",
        "_moved",
    }
    allowed |= {"_reason", "_test", "_advice", "_tol"}  # what `solve` tells a Solution's printout
    crossings = {package: used[package] - defined[package] - allowed for package in used}
    assert {package: names for package, names in crossings.items() if names} == {}


NOT_BUILT_BY_USERS = {
    *("Solution", "Intervals", "Sweep", "Path", "Play", "Guarantee", "HardInstance"),
    *("ConstrainedSolution", "LinearSolution", "SampleAverage", "Comparison"),
    *("Problem", "Method", "Set", "Penalty", "Loss", "Schedule", "State"),
}


def signature(fn):
    parameters = inspect.signature(fn).parameters.values()
    shown = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature(shown))


def members(kind):
    """Public fields, properties and methods, the inherited ones too, as far as sgdkit made them."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("sgdkit")]
    for name in sorted(
        {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    ):
        item = getattr(kind, name, None)
        if name in ("__call__", "__getitem__") or not name.startswith(("_", "set_")):
            yield name + (signature(item) if inspect.isfunction(item) else "")


def public_api(module, prefix):
    for name in sorted(module.__all__):
        value, path = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            yield from public_api(value, path)
            continue
        assert ">>>" in value.__doc__, f"{path} has no example"
        if isinstance(value, enum.EnumType):
            yield from (f"{path}.{member.name} = {member.value}" for member in value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{path}: {value.__base__.__name__}"
        else:
            yield path + ("" if name in NOT_BUILT_BY_USERS else signature(value))
            if inspect.isclass(value) and (names := "; ".join(members(value))):
                yield f"    {names}"


def test_the_public_api_is_as_pinned():
    estimators = importlib.import_module("sgdkit.estimators")
    lines = [*public_api(sk, "sk"), *public_api(estimators, "sgdkit.estimators")]
    assert lines == (ROOT / "tests/public_api.txt").read_text().splitlines()


@pytest.mark.slow
def test_importing_has_no_side_effects_and_needs_no_extra():
    program = """
import os, sys, jax
sys.modules.update(dict.fromkeys(["matplotlib", "sklearn", "orbax", "pandas"]))
before = dict(os.environ), dict(jax.config.values)
import sgdkit as sk
assert before == (dict(os.environ), dict(jax.config.values))
assert "optax" not in sys.modules
jax.config.update("jax_num_cpu_devices", 2)  # This fails once a backend has started.
str(sk.sweep_loop(lambda *_: 1.0, lambda x, *_: (x, {"loss": x}), steps=1).best)
print(not {"sgdkit.sets", "sgdkit.problems.base", "sgdkit.methods"} & sys.modules.keys())
for extra, call in {
    "plot": lambda: sk.plot.convergence(None),
    "sklearn": lambda: __import__("sgdkit.estimators"),
    "checkpoint": lambda: sk.solve(sk.Objective(abs), sk.SGD(1), x0=1, steps=1, checkpoint="x"),
}.items():
    try:
        call()
    except ImportError as error:
        print(f"sgdkit[{extra}]" in str(error))
"""
    child = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT
    )
    assert child.stdout.split() == ["True"] * 4, child.stderr


PAGES = {
    path.name: re.findall(r"```python\n(.*?)```", path.read_text(), re.S)
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
RELEASED = {"99188bd": released_docs.PAGES.items()} | {
    path.stem: re.findall(r"## (\S+)\n\n```python\n(.*?)```", path.read_text(), re.S)
    for path in sorted(ROOT.glob("tests/released/*.md"))
}
# Only those that the docs no longer hold word for word need a run of their own.
PAGES |= {
    f"{name} at {commit}": [code]
    for commit, pages in RELEASED.items()
    for name, code in pages
    if code.strip() not in "\n".join(PAGES.get(f"{name}.md", []))
}


@pytest.mark.parametrize("page", [page for page in PAGES if PAGES[page]])
@pytest.mark.slow
@pytest.mark.sampled(1)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"):  # as users have it, and as optax needs
        exec("\n".join(PAGES[page]), {"__name__": "docs"})
