"""Processes on this machine that solve shares of a job. Each ends as soon as the process that started it does."""

import os
import pickle
import queue
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from ccmengine.core.settings import Resources
from ccmengine.jobs.calculation import solve_share
from ccmengine.jobs.precompilation import python_command
from ccmengine.jobs.shares import Share, ShareJournal
from ccmengine.node.memory import memory_in_use


class LocalHelpers:
    """`multiprocessing` would run the user's script again in each process, or fork this one with its threads."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._processes: list[subprocess.Popen[bytes]] = []
        self._idle = queue.SimpleQueue[subprocess.Popen[bytes]]()
        self._waiters = ThreadPoolExecutor(1)

    def places(self, threads: int, memory: float, most: int) -> tuple[int, Resources]:
        limits, free = self._resources, self._resources.max_memory - memory_in_use()
        count = int(min(most, limits.threads // threads, free // memory))
        if count != len(self._processes):
            self.close()
            try:
                for _ in range(count if count > 1 else 0):
                    self._start()
            except OSError:
                self.close()
        if not (count := len(self._processes)):
            return 0, limits
        self._waiters = ThreadPoolExecutor(count, "helper")
        return count, replace(limits, threads=limits.threads // count, max_memory=int(free // count))

    def submit(self, share: Share) -> Future[ShareJournal]:
        return self._waiters.submit(self._ask, share)

    def close(self) -> None:
        self._waiters.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
        self._waiters.shutdown()
        for process in self._processes:
            process.communicate()
        self._processes, self._idle = [], queue.SimpleQueue()

    def _start(self) -> None:
        # In a session of its own, it gets no Ctrl-C that is meant for the run.
        process = subprocess.Popen(
            python_command(__name__, "serve()"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._processes.append(process)
        self._idle.put(process)

    def _ask(self, share: Share) -> ShareJournal:
        process = self._idle.get()
        try:
            assert process.stdin and process.stdout
            pickle.dump(share, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        finally:
            self._idle.put(process)


def serve() -> None:
    """What a helper process does."""
    shares, answers = queue.SimpleQueue[Share](), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # nothing else may write among the answers

    def listen() -> None:
        try:
            while True:
                shares.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            pickle.dump(solve_share(shares.get()), answers)
            answers.flush()
    finally:
        os._exit(1)
