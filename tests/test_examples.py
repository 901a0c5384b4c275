import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.sh")), ids=lambda script: script.stem)
def test_an_example_draws_the_pictures_that_its_page_shows(script, tmp_path):
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    orders = "2,4" if script.stem.startswith(("square", "cuprate")) else "2"
    done = subprocess.run(
        ["sh", script, orders],
        cwd=tmp_path,
        env=os.environ | {"PATH": search_path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    pictures = re.findall(r"-o (\S+)", script.read_text())
    assert pictures
    for name in pictures:
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
        assert f"({name})" in (EXAMPLES / "README.md").read_text()
        assert (EXAMPLES / name).is_file()
