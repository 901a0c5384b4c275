"""The command line. Commands import what they need when they run, so that each starts quickly."""

import gc
import os
import sys
from typing import NoReturn

from ccmengine.node.memory import spare_address_space
from ccmtui._cli.dispatch import execute


def main() -> NoReturn:
    # Start-up is most of a small run. Imports make no garbage, and the solver has threads of its own.
    gc.set_threshold(50_000)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    spare_address_space()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    status = execute(sys.argv[1:])
    # A stopped calculation may still be inside a kernel, which an orderly exit would wait for.
    os._exit(status)
