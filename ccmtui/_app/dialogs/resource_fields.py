"""The fields for threads, memory, scratch and a Dask scheduler."""

import socket

from ccmengine.core.text import size_text
from ccmengine.runs import Status, default_resources
from ccmtui._app.widgets.fields import Field


def resource_fields(earlier: Status | None = None) -> list[Field]:
    """Blank means this node's allocation. Limits chosen for an `earlier` attempt on this node carry over."""
    node = default_resources()
    threads = memory = scratch = ""
    if earlier and earlier.host == socket.gethostname():
        scratch = earlier.scratch or ""
        if earlier.threads and earlier.threads < node.threads:
            threads = str(earlier.threads)
        if earlier.max_memory and earlier.max_memory < node.max_memory:
            memory = f"{earlier.max_memory >> 20}M"
    return [
        Field("threads", "Threads", threads, placeholder=f"all {node.threads}"),
        Field(
            "max_memory", "Memory", memory, placeholder=f"all {size_text(node.max_memory)}", hint="such as 8G"
        ),
        Field("scratch", "Scratch", scratch, placeholder="the run's directory"),
        Field("scheduler", "Scheduler", (earlier and earlier.scheduler) or "", placeholder="none: this node"),
    ]
