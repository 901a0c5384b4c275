"""N_F, memory and time per order, as a table and a plot that fill in as the estimator's process answers."""

import time
from collections.abc import Callable, Sequence

from rich.text import Text
from textual.dom import DOMNode

from ccmengine.core.errors import InputError
from ccmengine.core.events import Phase
from ccmengine.core.records import Estimate
from ccmengine.core.settings import Resources
from ccmengine.core.text import count_text, duration_text, size_text
from ccmengine.model.model import Job
from ccmengine.runs.workers.estimator import EstimateStream
from ccmtui._app.background import Background
from ccmtui._app.plots import figure_lines
from ccmtui._app.text import columns, describe_error, plain
from ccmtui._app.theme import ACCENT, BAD, MUTED, WARNING
from ccmtui._figures.plots import log_figure

_TYPING_PAUSE = 0.25  # seconds, so that not every key starts a process


class Costs:
    """The estimates for one job. It calls `changed` whenever it knows more.

    A `refusal` forbids the run, and a `failure` only leaves it without an estimate.
    """

    def __init__(self, owner: DOMNode, changed: Callable[[], None]) -> None:
        self._owner, self._changed = owner, changed
        self._background = Background(owner, self._failed)
        self._stream: EstimateStream | None = None
        self._request: tuple[Job, Resources] | None = None
        self._compiler: EstimateStream | None = None
        self.estimates: list[Estimate] = []
        self.symmetry = self.refusal = self.failure = ""

    @property
    def settled(self) -> bool:
        """Whether the estimator has said all that it will."""
        if self._request is None:
            return False
        job, _ = self._request
        return bool(self.refusal or self.failure) or len(self.estimates) >= len(job.settings.orders)

    def ask(self, job: Job, resources: Resources, *, at_once: bool = False) -> None:
        if (job, resources) == self._request:
            return
        self.clear()
        self._request = (job, resources)

        def pass_on(answer: str | Phase | Estimate) -> None:
            self._owner.call_later(self._received, stream, answer)

        def listen() -> None:
            time.sleep(0 if at_once else _TYPING_PAUSE)
            if stream is not self._stream:
                return
            for answer in stream:
                if stream is not self._stream:
                    break
                pass_on(answer)

        stream = self._stream = EstimateStream(job, resources, pass_on)
        self._background.run(listen, lambda _: None, keys_wait=False)

    def clear(self, *, by_force: bool = False) -> None:
        """Forget the request. Kernels being compiled are left to finish, since the next one needs them too."""
        self._background.cancel()
        if self._stream and self._stream is not self._compiler:
            self._stream.cancel()
        if self._compiler and by_force:
            self._compiler.cancel()
            self._compiler = None
        self._request, self._stream, self.estimates = None, None, []
        self.symmetry = self.refusal = self.failure = ""

    def _received(self, stream: EstimateStream, answer: str | Phase | Estimate) -> None:
        if stream is not self._stream:
            return
        self._compiler = stream if isinstance(answer, Phase) else None
        if isinstance(answer, str):
            self.symmetry = answer
        elif isinstance(answer, Estimate):
            self.estimates.append(answer)
            self.refusal = self.refusal or too_large(self.estimates)
        self._changed()

    def _failed(self, error: Exception) -> None:
        if isinstance(error, InputError):
            self.refusal = describe_error(error)
        else:
            self.failure = describe_error(error)
        self._changed()

    def table(self, most_rows: int) -> Text:
        if self._request is None:
            return plain("Correct the marked field to see the cost.", MUTED)
        settings = self._request[0].settings
        known = {cost.order: cost for cost in self.estimates}
        waiting = [plain("" if self.failure else "…", MUTED)] * 3
        rows = [
            _cells(known[order]) if order in known else [plain(settings.truncation(order).label), *waiting]
            for order in settings.orders
        ]
        if len(rows) > most_rows:
            rows[1 : 2 - most_rows] = [[plain("…", MUTED), *[Text()] * 3]]
        header = [plain(name, MUTED) for name in ("Scheme", "N_F", "Memory", "Time")]
        if len(known) == len(settings.orders) > 1 and not self.refusal:
            total = duration_text(sum(cost.seconds for cost in self.estimates))
            rows.append([plain("In all", "bold"), Text(), Text(), plain(total, "bold")])
        lines = columns([header, *rows])
        if spilled := max((cost.disk for cost in self.estimates if cost.fits), default=0):
            lines.append(plain(f"! {size_text(spilled)} of equations go to disk.", WARNING))
        if self._compiler and not self.settled:
            lines.append(plain("Compiling the solver, once on this machine: about 20 seconds.", ACCENT))
        if self.failure:
            lines.append(plain(f"! No estimate: {self.failure}", WARNING))
        return Text("\n").join(lines)


def too_large(estimates: list[Estimate]) -> str:
    """Why these orders cannot all be run, or ''."""
    first = next((cost for cost in estimates if not cost.fits), None)
    return f"{first.scheme} is too large: {first.reason}" if first else ""


def _cells(cost: Estimate) -> list[Text]:
    count = ("" if cost.exact else "~") + count_text(cost.n_f)
    if not cost.fits:
        return [plain(text, BAD) for text in (cost.scheme, count, size_text(cost.memory), "✗")]
    return [plain(text) for text in (cost.scheme, count, size_text(cost.memory), duration_text(cost.seconds))]


def growth_lines(estimates: Sequence[Estimate], width: int, height: int, *, ascii_only: bool) -> list[Text]:
    """The costs on a log plot, from which the price of one more order can be read."""
    if len(estimates) < 2:
        return []
    orders = [cost.order for cost in estimates]
    series = {
        "N_F": (orders, [cost.n_f for cost in estimates]),
        "memory, MB": (orders, [cost.memory / 2**20 for cost in estimates]),
        "time, s": (orders, [cost.seconds for cost in estimates]),
    }
    return figure_lines(
        log_figure("cost of each order", "m", "log scale", series), width, height, ascii_only=ascii_only
    )
