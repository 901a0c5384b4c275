"""Work off the interface's thread."""

import asyncio
import threading

from ccmtui._app import background
from ccmtui._app.terminal.input_queue import OrderlyApp


async def test_work_that_gives_way_pauses_for_a_key_and_other_work_does_not(monkeypatch):
    pauses, results = [], asyncio.Queue()
    monkeypatch.setattr(background, "time", type("Clock", (), {"sleep": pauses.append}))
    async with OrderlyApp().run_test() as pilot:
        worker = background.Background(pilot.app, results.put_nowait, passive=True)
        for gives_way in (True, False):
            started, pressed = threading.Event(), threading.Event()

            def work(started=started, pressed=pressed):
                started.set()
                return [pressed.wait()]

            worker.stream(work, results.put_nowait, gives_way=gives_way)
            await asyncio.to_thread(started.wait)
            await pilot.press("x")
            pressed.set()
            assert await results.get() is True
            assert len(pauses) == 1
