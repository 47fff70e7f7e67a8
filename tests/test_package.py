"""The shape of the package: what it loads, which way its imports point, and what it documents."""

import ast
import importlib
import re
import subprocess
import sys
from pathlib import Path

import skctm

ROOT = Path(skctm.__file__).parent
LAYERS = [
    ["exceptions", "_choices"],
    ["_utils"],
    ["scale"],
    ["matrix"],
    ["preprocessing"],
    ["base"],
    ["_fitting"],
    ["models"],
    ["metrics", "market", "datasets"],
    ["model_selection", "inference", "risk"],
    ["io", "plotting", "validation", "cli", "testing"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
TOOLS = ["metrics", "model_selection", "inference", "risk", "validation", "plotting", "testing"]
MODULES = {
    file.relative_to(ROOT).with_suffix("").parts: ast.parse(file.read_text("utf-8"))
    for file in sorted(ROOT.rglob("*.py"))
    if file != ROOT / "__init__.py"
}


def imports():
    """Each module's path below skctm, beside that of every module of ours that it imports."""
    for importer, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("skctm."):
                yield importer, tuple(node.module.split(".")[1:]), [a.name for a in node.names]


def test_importing_loads_neither_statsmodels_nor_matplotlib():
    script = "import skctm, sys; print({'statsmodels', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_imports_point_one_way():
    assert not [(a, b) for a, b, _ in imports() if LEVEL[b[0]] > LEVEL[a[0]]]


def test_data_goes_one_way_through_the_stages():
    stages = ["_table", "_histories", "_scheme", "_links", "_counts", "_published", "_encoder"]
    within = [(a[1], b[1]) for a, b, _ in imports() if a[0] == b[0] == "preprocessing"]
    assert not [(a, b) for a, b in within if a in stages and stages.index(b) > stages.index(a)]


def test_a_package_is_used_through_its_init():
    assert not [(a, b) for a, b, _ in imports() if a[: len(b) - 1] != b[:-1]]
    assert not [(a, name) for a, _, names in imports() for name in names if name[0] == "_"]


def test_a_package_exports_no_private_name_that_nothing_outside_it_uses():
    used = {(b, name) for a, b, names in imports() for name in names if a[: len(b)] != b}
    exported = [
        (path[:-1], alias.name)
        for path, tree in MODULES.items()
        for node in ast.walk(tree)
        if path[-1] == "__init__" and isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.asname and alias.name not in skctm.__all__
    ]
    assert not sorted(set(exported) - used)


def test_tools_know_models_only_through_the_contract():
    used = {
        name for a, b, names in imports() if a[0] in TOOLS and b[0] == "models" for name in names
    }
    assert used == {"Forecast"}
    assert not [a for a, b, _ in imports() if a[0] in TOOLS and b[0] == "_fitting"]


def private_attributes_of_others(module):
    nodes = list(ast.walk(MODULES[module]))
    defined = {"_replace", "_asdict"}  # of every named tuple
    defined |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
    private = [n for n in nodes if isinstance(n, ast.Attribute) and re.match("_[a-z]", n.attr)]
    # A model that a class method has just made is as much its own as self is.
    itself = ("self", "super()", *["model"] * (module == ("models", "_tdst")))
    defined |= {node.attr for node in private if isinstance(node.ctx, ast.Store)}
    foreign = [n for n in private if ast.unparse(n.value) not in itself and n.attr not in defined]
    return [f"{'/'.join(module)}: {ast.unparse(node)}" for node in foreign]


def test_private_attributes_are_read_only_where_they_are_defined():
    assert not [use for module in MODULES for use in private_attributes_of_others(module)]


def test_public_names_have_an_example():
    packages = ["skctm", *(f"skctm.{name}" for name in LEVEL if name not in ("cli", "_choices"))]
    for module in map(importlib.import_module, packages):
        for name in set(module.__all__) - {"kl_scorer", "l1_scorer"}:  # see make_matrix_scorer
            assert ">>>" in getattr(module, name).__doc__, name
