"""The real program in a real pseudo-terminal."""

import signal

import pytest

from tests.app.pseudo_terminal import Terminal
from tests.app.support import staged_ferrimagnet

ALTERNATE_SCREEN_OFF, MOUSE_OFF = b"\x1b[?1049l", b"\x1b[?1000l"


@pytest.mark.slow
def test_keys_typed_ahead_reach_figure_5_in_ascii_despite_stale_sizes():
    with Terminal("--ascii", COLUMNS="20", LINES="5", TERM="screen", COLORTERM="") as terminal:
        terminal.read_until(b"ferrimagnet")
        terminal.send(b"\x1b[B\x1b[B\r\r")
        terminal.read_until(b"M1 and M2 against delta")
        terminal.send(b"q")
        assert terminal.wait() == 0
    assert terminal.output.isascii()
    assert b"38;5;" not in terminal.output and b"38;2;" not in terminal.output


def test_sigterm_restores_the_terminal_and_says_how_to_return():
    run = staged_ferrimagnet(3).run
    with Terminal("attach", run.id) as terminal:
        terminal.read_until(b"Convergence")
        terminal.process.send_signal(signal.SIGTERM)
        assert terminal.wait() == 128 + signal.SIGTERM
    after = terminal.output.rpartition(b"Convergence")[2]
    assert MOUSE_OFF in after
    assert f"ccmtui attach {run.id}".encode() in after.partition(ALTERNATE_SCREEN_OFF)[2]


@pytest.mark.parametrize("controlling", [True, False], ids=["with SIGHUP", "without a signal"])
def test_the_app_ends_when_its_terminal_goes(controlling):
    with Terminal(controlling=controlling) as terminal:
        terminal.read_until(b"ferrimagnet")
        terminal.hang_up()
        assert terminal.wait() == 128 + signal.SIGHUP
