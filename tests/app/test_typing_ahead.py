"""Keys that arrive together, in a real pseudo-terminal. What they did is read from the files that they leave."""

import time
from pathlib import Path

import pytest

from ccmengine.core.settings import Sweep
from ccmengine.runs.directory import list_runs
from tests.app.pseudo_terminal import Terminal
from tests.app.support import staged_ferrimagnet

NAMED = {"down": "\x1b[B", "up": "\x1b[A", "right": "\x1b[C", "left": "\x1b[D", "esc": "\x1b", "enter": "\r"}
NAMED |= {"tab": "\t", "^p": "\x10", "^q": "\x11", "^s": "\x13", "space": " "}
SWEEP = "enter down 2,4 down down 2.5 down 1.5 down 0.25"


def type_and_wait(script, *arguments, pause=0.0):
    """The words of `script` are named keys or text, and the last of them must quit."""
    keys = [key for word in script.split() for key in ([NAMED[word]] if word in NAMED else word)]
    with Terminal(*arguments) as terminal:
        terminal.read_until(b"Truncation")
        for chunk in keys if pause else ["".join(keys)]:
            terminal.send(chunk.encode())
            time.sleep(pause)
            terminal.read(0)
        assert terminal.wait() == 0


@pytest.mark.slow
@pytest.mark.parametrize("pause", [0, 0.02])
def test_forms_and_dialogs_take_the_same_keys_at_any_speed(pause):
    # The escapes leave a text box, close help, and go back to the models, each with a key right behind it.
    type_and_wait(f"{SWEEP} esc ? esc s a.sh enter esc down e 1.25 tab 3/2 ^s b.toml enter q", pause=pause)
    command = "ccmtui run spin-half --scheme lsub --orders 2,4 --sweep delta=2.5:1.5:0.25"
    assert Path("a.sh").read_text() == f"#!/bin/sh\n{command}\n"
    assert all(text in Path("b.toml").read_text() for text in ("spin-one", "delta = 1.25", '"3/2"'))


def test_enter_starts_the_calculation_that_was_typed_even_if_a_quit_follows():
    type_and_wait(f"{SWEEP} enter ^q")
    (run,) = list_runs()
    assert (run.job().settings.orders, run.job().settings.sweep) == ((2, 4), Sweep("delta", 2.5, 1.5, 0.25))


def test_keys_wait_for_runs_plots_and_the_palette():
    first = staged_ferrimagnet().end()
    staged_ferrimagnet().end()
    opened = "6 d y enter right right c esc f down 4,6,8 enter"
    type_and_wait(f"{opened} ^p export enter right right tab t.tex enter q")
    assert [run.id for run in list_runs()] == [first.id]
    assert "= 1.1" in Path("t.tex").read_text()  # the cursor's point
