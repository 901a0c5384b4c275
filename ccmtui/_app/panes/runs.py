"""Live and past runs."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from ccmengine.analysis.run_results import results_of
from ccmengine.runs.directory import Run, command_for, list_runs, summarise
from ccmtui._app import run_dialogs
from ccmtui._app.background import Background
from ccmtui._app.base import Pane, framed
from ccmtui._app.plots import figure_lines, growing_figure
from ccmtui._app.result_dialogs import export
from ccmtui._app.run_form import schemes_text
from ccmtui._app.run_watcher import IDLE_SECONDS
from ccmtui._app.text import plain, short_path, sized, state_badge
from ccmtui._app.theme import MUTED, WARNING
from ccmtui._app.widgets import Picture, Prose, Rows

_STATES_FOR = {
    "stop": ("running",),
    "resume": run_dialogs.RESUMABLE,
    "extend": ("finished", *run_dialogs.RESUMABLE),
    "delete": ("finished", *run_dialogs.RESUMABLE),
}


@dataclass(frozen=True)
class _Listing:
    run: Run
    stamp: object
    summary: Mapping[str, Any]


def _read_listings(known: Mapping[Path, _Listing]) -> list[_Listing]:
    """A summary of every run. Only those that have changed since `known` are read again."""
    listings = []
    for run in list_runs():
        status, old = run.status(), known.get(run.path)
        stamp = (run.stamp(), status.state, status.attempt)
        listings.append(old if old and old.stamp == stamp else _Listing(run, stamp, summarise(run)))
    return listings


class RunsPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "open", "Open", tooltip="Open this run"),
        Binding("s", "stop", "Stop", tooltip="Stop this run; it can be resumed"),
        Binding("r", "resume", "Resume", tooltip="Resume this run from its last checkpoint"),
        Binding("x", "extend", "Extend", tooltip="Extend this run to more orders, points or measurements"),
        Binding("e", "export", "Export", tooltip="Export this run"),
        Binding("d", "delete", "Delete", tooltip="Delete this run"),
    ]

    def __init__(self, *, id: str) -> None:
        super().__init__(id=id)
        self.rows = framed(Rows(id="run-list"), "Runs")
        self.details = framed(Prose(plain("Reading…", MUTED), id="run-details"), "")
        self.preview = framed(Picture(id="preview", slow=True), "Preview")
        self.listings: list[_Listing] | None = None
        self._reading = Background(self, self.report)
        self._loading = Background(self, self.report)

    def compose(self) -> ComposeResult:
        yield from (self.rows, self.details, self.preview)

    def on_mount(self) -> None:
        self._timer = self.set_interval(IDLE_SECONDS, self._poll, pause=True)
        self.rows.show(0, self._row, heading=self._heading)

    def entered(self) -> None:
        self.take_focus(self.rows)
        self._read()
        self._timer.resume()

    def left(self) -> None:
        self._timer.pause()

    def _poll(self) -> None:
        if not self._reading.busy:
            self._read(keys_wait=False)

    def _read(self, *, keys_wait: bool = True) -> None:
        known = {listing.run.path: listing for listing in self.listings or ()}
        self._reading.run(partial(_read_listings, known), self._show, keys_wait=keys_wait)

    @property
    def selected(self) -> _Listing | None:
        return self.listings[self.rows.cursor] if self.listings else None

    def _show(self, listings: list[_Listing]) -> None:
        if listings == self.listings:
            return
        # The cursor stays on its run when others come and go, so that a key never acts on the wrong one.
        watcher, paths = self.app.watcher, [listing.run.path for listing in listings]
        wanted = self.selected.run.path if self.selected else watcher.run.path if watcher else None
        self.listings = listings
        cursor = paths.index(wanted) if wanted in paths else None
        self.rows.show(len(listings), self._row, heading=self._heading, cursor=cursor)
        self.on_rows_moved()

    def _heading(self, width: int) -> Text:
        return _line(
            [plain(name, "bold") for name in ("Run", "State", "Orders", "Points", "Created", "Model")], width
        )

    def _row(self, index: int, width: int) -> Text:
        assert self.listings
        run, summary = self.listings[index].run, self.listings[index].summary
        cells = [
            plain(run.id),
            state_badge(summary["state"]),
            plain(schemes_text(summary["schemes"])),
            plain(f"{summary['points_done']}/{summary['points_total'] or '?'}"),
            plain(time.strftime("%b %d %H:%M", time.localtime(run.created)), MUTED),
            plain(summary["model"] or ""),
        ]
        return _line(cells, width)

    def on_rows_moved(self) -> None:
        self.refresh_bindings()
        if self.selected is None:
            self.details.show(plain("No runs yet. Pick a model (1) and start one.", MUTED))
            self.preview.paint(lambda width, height: [])
            return
        run, summary = self.selected.run, self.selected.summary
        verb = {"running": "attach", "finished": "export"}.get(summary["state"], "resume")
        lines = [
            plain(summary["model"] or run.id, "bold") + plain(f"  {short_path(run.path)}", MUTED),
            plain(summary["cause"], WARNING),
            plain("$ ", MUTED) + plain(command_for(verb, run)),
        ]
        self.details.show(Text("\n").join(filter(None, lines)))
        self.preview.paint(partial(self._preview_lines, run))

    def _preview_lines(self, run: Run, width: int, height: int) -> list[Text]:
        figure = growing_figure(results_of(run), most_orders=8)
        return figure_lines(figure, width, height, ascii_only=self.app.ascii_only)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        if self.selected is None:
            return False
        return action not in _STATES_FOR or self.selected.summary["state"] in _STATES_FOR[action]

    async def action_open(self) -> None:
        if self.selected:
            await self.app.open_run(self.selected.run)

    def on_rows_chosen(self) -> None:
        self.app.call_later(self.action_open)

    def action_stop(self) -> None:
        if self.selected:
            run_dialogs.stop(self, self.selected.run)

    def action_resume(self) -> None:
        if self.selected:
            run_dialogs.resume(self, self.selected.run)

    def action_extend(self) -> None:
        if self.selected:
            run = self.selected.run
            self._loading.run(run.job, lambda job: run_dialogs.extend(self, run, job))

    def action_export(self) -> None:
        if self.selected:
            export(self, self.selected.run)

    def action_delete(self) -> None:
        if self.selected:
            run_dialogs.delete(self, self.selected.run, self._read)


def _line(cells: list[Text], width: int) -> Text:
    """One row in its columns. Narrow screens drop the last ones."""
    widths = [min(34, max(16, width - 55)), 10, 17, 9, 12, width - 92]
    return Text(" ").join(sized(cell, room) for cell, room in zip(cells, widths, strict=True) if room > 0)
