import ast

import pytest

from tests.support.site import ROOT


@pytest.mark.parametrize("package", ["drivers", "kernels"])
def test_lower_packages_import_neither_the_agent_nor_each_other(package):
    files = list((ROOT / package).rglob("*.py"))
    assert files
    for path in files:
        depth = len(path.relative_to(ROOT).parts) - 1
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert getattr(node, "level", 0) <= depth, path
                names = [node.module or ""] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
                assert all(n.startswith(f"tailwatch.{package}") for n in names if n.startswith("tailwatch")), path
