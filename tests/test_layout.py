"""What import-linter cannot say about the engine's packages."""

import ast
import re
import subprocess
import sys
from pathlib import Path

from textual.drivers import linux_driver

import ccmengine
import ccmtui
from ccmtui._app.textual_internals import keep_escape_apart

ENGINE = Path(ccmengine.__file__).parent
NEAR_MODEL = ("spinwaves", "measurements", "checks", "states", "inputs")  # which may use any module of model


def test_packages_use_each_other_only_through_their_faces():
    reached = [
        f"{path.relative_to(ENGINE)} imports {node.module}"
        for path in ENGINE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        and len(names := node.module.split(".")) > 2
        and names[0] == "ccmengine"
        and names[1] not in ("core", "node")  # these have no face, so that a command loads only what it needs
        and names[1] != path.relative_to(ENGINE).parts[0]
        and not (names[1] == "model" and path.relative_to(ENGINE).parts[0] in NEAR_MODEL)
    ]
    assert reached == []


def test_runs_and_their_analysis_load_neither_numba_nor_scipy():
    program = "import sys, ccmengine.writers, ccmengine.runs; print({'numba', 'scipy'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_private_parts_of_numba_and_textual_are_used_from_one_module_each():
    private = re.compile(r"\b(numba\.core|textual\.drivers|textual(\.\w+)*\._)")
    sources = [*ENGINE.rglob("*.py"), *Path(ccmtui.__file__).parent.rglob("*.py")]
    users = {path.name for path in sources if private.search(path.read_text())}
    assert users == {"numba_internals.py", "textual_internals.py"}


def test_the_app_does_without_a_parser_that_textual_has_moved(monkeypatch):
    monkeypatch.delattr(linux_driver, "XTermParser")
    keep_escape_apart()
    assert not hasattr(linux_driver, "XTermParser")
