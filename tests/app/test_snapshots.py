"""Every screen at both sizes, as text. After a change of looks: pytest tests/app --snapshot-update."""

import time
from dataclasses import replace

import pytest
from syrupy.extensions.single_file import SingleFileSnapshotExtension, WriteMode

from ccmengine.node import resources
from ccmengine.node.resources import Allocation
from ccmengine.runs.directory import Run
from ccmtui._app.panes import monitor, runs
from tests.app.support import LARGE, SMALL, mid_solve, staged_ferrimagnet, using


class TextFile(SingleFileSnapshotExtension):
    file_extension = "txt"
    _write_mode = WriteMode.TEXT


class FixedClock:
    strftime = staticmethod(time.strftime)
    time = staticmethod(lambda: 1_000_754.0)
    localtime = staticmethod(lambda _: time.gmtime(1_000_000))


@pytest.fixture(autouse=True)
def same_on_any_machine(monkeypatch, invented_estimates):
    status = Run.status
    fixed = {"host": "node7", "pid": 4242, "started": 1_000_000.0, "memory": 3 << 29}
    monkeypatch.setattr(Run, "status", lambda run: replace(status(run), **fixed))
    monkeypatch.setattr(resources, "thread_limit", lambda: Allocation(8, ""))
    monkeypatch.setattr(resources, "memory_limit", lambda: Allocation(16 << 30, ""))
    monkeypatch.setattr(monitor, "time", FixedClock)
    monkeypatch.setattr(runs, "time", FixedClock)
    monkeypatch.setattr(runs, "short_path", lambda path: f"~/runs/{path.name}")


@pytest.mark.parametrize("size", [SMALL, LARGE], ids=["80x24", "200x60"])
async def test_screens(size, snapshot):
    staged_ferrimagnet().end()
    live = mid_solve(staged_ferrimagnet(69))
    async with using(size, run=live.run.path) as user:

        async def check(name, *signs):
            await user.sees(*signs)
            assert await user.settled() + "\n" == snapshot(name=name, extension_class=TextFile)

        await check("monitor", "0:12:34", "■ inner", "● SUB")
        await user.press("1", *"/triangular", "escape")
        await check("models", "↗2 1/2   30°")
        await user.press(*"/ferri", "enter")
        await check("truncation", "~59,049", "In all")
        await user.press("6")
        await user.sees("84/84")
        await user.press("down")
        await check("runs", "ccmtui export ferrimagnet-1")
        await user.press("enter")
        await user.sees("finished  ferrimagnet-1")
        # The staged numbers follow this form exactly, so no digit depends on the fitting code.
        await user.press("f", "left", "left", "enter")
        await user.sees("Fit: inverse-square")
        await check("results", "M1 and M2 against delta", "Extrapolated")
        await user.press("5")
        await check("clusters", "N_F = 40", "ket -1")
