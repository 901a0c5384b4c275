"""Work off the interface's thread."""

import asyncio
import threading

from ccmtui._app.background import Background, OrderlyApp


async def test_only_the_latest_request_is_answered_and_one_that_was_waiting_never_runs():
    started, released, ran, answers = threading.Event(), threading.Event(), [], asyncio.Queue()

    def first():
        started.set()
        return released.wait()

    async with OrderlyApp().run_test() as pilot:
        background = Background(pilot.app, answers.put_nowait)
        background.run(first, answers.put_nowait)
        await asyncio.to_thread(started.wait)
        background.run(lambda: ran.append("second"), answers.put_nowait)
        await pilot.pause()
        background.run(lambda: 1 / 0, answers.put_nowait)
        await pilot.pause()
        released.set()
        assert isinstance(await answers.get(), ZeroDivisionError)
    assert answers.empty() and not ran
