"""Make the manual's pictures from real runs: python docs/screenshot.py"""

import asyncio
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from ccmtui._app.app import CcmApp
from ccmtui._app.panes.results import ResultsPane

DOCS = Path(__file__).resolve().parent
SIZE = (132, 44)
PATIENCE = 300  # seconds; the first run on a machine compiles the kernels


def shows_the_finished_run(app: CcmApp) -> bool:
    pane = app.panes.get("results")
    return isinstance(pane, ResultsPane) and pane.figure is not None and bool(pane.table.text)


async def screenshot() -> str:
    app = CcmApp()
    async with app.run_test(size=SIZE) as pilot, asyncio.timeout(PATIENCE):
        await pilot.press("down", "down", "enter", "enter")
        while not shows_the_finished_run(app):
            await pilot.pause(0.1)
        await pilot.pause(2)
        svg = app.export_screenshot(simplify=True)
    # The picture should fetch no font, and keep its spaces in every viewer.
    return re.sub(r"@font-face \{.*?\}\s*", "", svg, flags=re.S).replace(
        "<svg ", '<svg xml:space="preserve" ', 1
    )


def draw_tutorial(directory: Path) -> None:
    """Run the tutorial's commands, with each plot sent to a file that is named after the run."""
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    (directory / "mine.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
        _, *words = line.split()
        picture = ["-o", str(DOCS / f"tutorial-{words[1]}.png")] if words[0] == "plot" else []
        subprocess.run([sys.executable, "-m", "ccmtui", *words, *picture], cwd=directory, check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as runs:
        os.environ.update(CCMTUI_RUNS=runs, COLORTERM="truecolor")
        os.environ.pop("NO_COLOR", None)
        Path(__file__).with_suffix(".svg").write_text(asyncio.run(screenshot()), encoding="utf-8")
        draw_tutorial(Path(runs))
