import re
from pathlib import Path

import pytest
import tomli

from ccmengine.model.checks.warnings import model_warnings
from ccmengine.model.files.reader import job_from_table
from ccmengine.model.files.sources import preset_names
from ccmengine.model.hamiltonian.rotation import rotate

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    ("page", "operations"), [("model-files.md", 1), ("new-lattice.md", 8), ("model-states.md", 2)]
)
def test_the_documented_files_are_sound(page, operations):
    blocks = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    job = job_from_table(tomli.loads("\n".join(blocks)))
    assert model_warnings(job) == []
    assert len(rotate(job.model).symmetry) == operations


def test_every_preset_is_documented():
    text = (DOCS / "model-files.md").read_text(encoding="utf-8")
    assert [name for name in preset_names() if f"`{name}`" not in text] == []
