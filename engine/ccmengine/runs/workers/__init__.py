"""The processes that work on a run: admitting, starting, supervising and stopping them."""

import sys


def module_command(module: str) -> list[str]:
    """The command that runs one of this package's modules, whatever files the working directory holds."""
    return [sys.executable, "-P", "-m", f"{__package__}.{module}"]
