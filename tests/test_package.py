"""The shape of the package: what it loads, which way its imports point, and what it documents."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import skctm

LAYERS = [
    ["scale", "exceptions"],
    ["matrix"],
    ["preprocessing"],
    ["base"],
    ["_fitting"],
    ["models"],
    ["metrics", "market", "datasets"],
    ["model_selection", "inference"],
    ["io", "plotting", "cli"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_importing_loads_neither_statsmodels_nor_matplotlib():
    script = "import skctm, sys; print({'statsmodels', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_imports_point_one_way():
    root = Path(skctm.__file__).parent
    for file in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = LEVEL.get(file.relative_to(root).parts[0].removesuffix(".py"), 0)
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("skctm."):
                assert LEVEL.get(node.module.split(".")[1], 0) <= own, (file, node.module)


@pytest.mark.parametrize(
    "package",
    ["", *(f".{name}" for name in LEVEL if name not in ("base", "_fitting", "models", "cli"))],
)
def test_public_names_have_an_example(package):
    module = importlib.import_module(f"skctm{package}")
    for name in set(module.__all__) - {"kl_scorer", "l1_scorer"}:  # see make_matrix_scorer
        assert ">>>" in getattr(module, name).__doc__, name
