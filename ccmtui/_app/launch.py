"""Starting the app, and saying on the way out how to get back to live runs."""

import gc
import os
import sys
from importlib import import_module
from pathlib import Path

from ccmengine.core.errors import InputError
from ccmtui._app.terminal import tty


def launch(*, ascii_only: bool = False, run: Path | None = None) -> int:
    """Run the app until the user quits, and return the exit status."""
    if not tty.has_terminal():
        raise InputError("the app needs a terminal; without one, use `ccmtui run MODEL`")
    # Exported sizes go stale, and would override the real one.
    for name in ("COLUMNS", "LINES"):
        os.environ.pop(name, None)
    tty.exit_on_hangup()
    # Keys must not wait long for the interpreter while a thread fits or draws.
    sys.setswitchinterval(0.001)
    # Collecting among so many new objects would only delay the first screen, and later the keys.
    gc.disable()
    _import_with("numpy", "OPENBLAS_NUM_THREADS", "1")  # or BLAS would start a thread for each core
    _import_with("textual.constants", "TEXTUAL_FPS", "200")  # an answer waits for the next frame
    from ccmtui._app.app import CcmApp
    from ccmtui._app.terminal.textual_internals import keep_escape_apart

    class TerminalApp(CcmApp):
        def on_load(self) -> None:
            tty.exit_on_signals(lambda status: self.exit(return_code=status))

        def on_ready(self) -> None:
            gc.freeze()
            gc.set_threshold(4000, 2, 200)  # many short pauses, in place of a few that a key would feel
            gc.enable()
            self.set_timer(0.2, self.prepare_panes)

    app = TerminalApp(ascii_only=ascii_only or not tty.locale_is_unicode(), run=run)
    keep_escape_apart(on_keys=app.count_input)
    app.run()
    if farewell := live_runs_text():
        print(farewell)
    return app.return_code or 0


def _import_with(module: str, variable: str, value: str) -> None:
    """Unless the user has set the variable. Workers must not inherit it."""
    if variable not in os.environ:
        os.environ[variable] = value
        import_module(module)
        del os.environ[variable]


def live_runs_text() -> str:
    from ccmengine.runs import command_for, list_runs
    from ccmtui._app.text import clean

    commands = [
        clean(f"  {command_for('attach', run)}") for run in list_runs() if run.status().state == "running"
    ]
    count = "1 run is" if len(commands) == 1 else f"{len(commands)} runs are"
    return "\n".join([f"{count} still going. Return with:", *commands]) if commands else ""
