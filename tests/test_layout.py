"""What import-linter cannot say about the engine's packages."""

import ast
import subprocess
import sys
from pathlib import Path

import ccmengine

ENGINE = Path(ccmengine.__file__).parent


def test_packages_use_each_other_only_through_their_faces():
    reached = [
        f"{path.relative_to(ENGINE)} imports {node.module}"
        for path in ENGINE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        and len(names := node.module.split(".")) > 2
        and names[0] == "ccmengine"
        and names[1] != path.relative_to(ENGINE).parts[0]
    ]
    assert reached == []


def test_runs_and_their_analysis_load_neither_numba_nor_scipy():
    program = "import sys, ccmengine.analysis, ccmengine.runs; print({'numba', 'scipy'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
