import ast
import doctest
import importlib

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "src" / "lmm_jax"
LAYERS = "numerics market model history calibration simulation products pricing risk io report cli"
FILES = sorted(PACKAGE.glob("*/*.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path.name} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_folder_imports_only_the_folders_before_it():
    layers = LAYERS.split()
    assert {path.parent.name for path in FILES} == set(layers)
    for path in FILES:
        later = layers[layers.index(path.parent.name) + 1 :]
        wrong = [n for n in imported(path) if n.split(".")[:2] in (["lmm_jax", x] for x in later)]
        assert not wrong, f"{path.parent.name}/{path.name} imports {wrong}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "module", [f"{p.parent.name}.{p.stem}" for p in FILES if ">>>" in p.read_text(encoding="utf-8")]
)
def test_docstring_examples(module):
    result = doctest.testmod(importlib.import_module(f"lmm_jax.{module}"))
    assert result.attempted and not result.failed
