"""No file imports itself by way of others, even inside a function or only for type checking."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def circle(package):
    """The modules of one circle of imports in this folder, or nothing."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in files}
    graph = {}
    for name, path in files.items():
        imported = graph[name.removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                named = (f"{base}.{alias.name}" for alias in node.names)
                imported |= {each if each in modules else base for each in named}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


@pytest.mark.parametrize("package", ["controller", "plant_emulator", "steadyloop"])
def test_imports_form_no_circle(package):
    assert (ROOT / package / "__init__.py").exists()
    assert circle(ROOT / package) == []


@pytest.mark.parametrize(
    "back", ["if TYPE_CHECKING:\n from p.a import A", "def f():\n import p.a", "from . import a"]
)
def test_a_hidden_circle_is_found(tmp_path, back):
    (package := tmp_path / "p").mkdir()
    (package / "a.py").write_text("from p import b")
    (package / "b.py").write_text(back)
    assert set(circle(package)) == {"p.a", "p.b"}
