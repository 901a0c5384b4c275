"""A run as it goes: its phase, Newton's convergence, the growing curve and the log."""

import time
from collections.abc import Mapping
from functools import partial
from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Grid

from ccmengine.analysis import Results
from ccmengine.core.settings import Resources
from ccmengine.runs import Activity, command_for
from ccmtui._app.base import RunPane, framed
from ccmtui._app.dialogs import run_actions
from ccmtui._app.drawing import monitor_text
from ccmtui._app.drawing.plots import figure_lines, growing_figure, residual_figure
from ccmtui._app.state.costs import Costs
from ccmtui._app.state.follower import RunView
from ccmtui._app.text import notice, paragraphs, plain, warnings_text
from ccmtui._app.theme import MUTED
from ccmtui._app.widgets.dialogs import Reading
from ccmtui._app.widgets.picture import Picture, Prose
from ccmtui._figures.figure import View

_WORTH_ESTIMATING = 15  # seconds that a run has lasted; estimating takes a process of its own


class MonitorPane(RunPane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "app.show('results')", "Results"),
        Binding("s", "stop", "Stop", tooltip="Stop the run; it can be resumed"),
        Binding("r", "resume", "Resume", tooltip="Resume the run from its last checkpoint"),
        Binding("x", "extend", "Extend", tooltip="Extend the run to more orders, points or measurements"),
        Binding("d", "detach", "Detach", tooltip="Stop watching, and leave the run going"),
        Binding("l", "log", "Log", tooltip="Read the whole log"),
    ]

    def __init__(self, *, id: str) -> None:
        super().__init__(id=id)
        self.headline = Picture(id="headline")
        self.caution = Picture(id="caution")
        self.ending, self.workers_line, self.folds = (
            Prose(id="ending"),
            Prose(id="workers"),
            Prose(id="folds"),
        )
        self.residuals = framed(Picture(slow=True), "Convergence")
        self.curve = framed(Picture(slow=True), "So far")
        self.orders = framed(Picture(), "Orders")
        self.log_tail = framed(Picture(), "Log")
        self._shown: RunView | None = None
        self._costs = Costs(self, lambda: None)

    def compose(self) -> ComposeResult:
        yield from (self.vacancy, self.headline, self.caution, self.ending, self.workers_line, self.folds)
        yield Grid(self.residuals, self.curve, self.orders, self.log_tail)

    def show_run(self, view: RunView) -> None:
        old, self._shown = self._shown, view
        self.set_class(view.is_running, "-live")
        ahead = monitor_text.outlook(view, self._expected_seconds(view))
        self.headline.paint(lambda width, _: monitor_text.headline(view, ahead, width))
        self.orders.paint(partial(monitor_text.order_lines, view, ahead))
        self.caution.display = bool(view.warnings)
        self.caution.paint(lambda width, _: monitor_text.caution(view, width))
        self.ending.show(monitor_text.ending(view))
        self.workers_line.show(monitor_text.workers(view))
        self.folds.show(monitor_text.folds(view))
        progress = view.progress
        if old is None or (old.progress.steps, old.progress.inner) != (progress.steps, progress.inner):
            self.residuals.paint(partial(self._residual_lines, progress))
        if old is None or old.results is not view.results:
            self.curve.paint(partial(self._curve_lines, view.results))
        if old is None or old.progress.log != progress.log:
            self.log_tail.paint(partial(self._log_lines, view))

    def on_unmount(self) -> None:
        self._costs.clear(by_force=True)

    def _expected_seconds(self, view: RunView) -> Mapping[int, float]:
        """The estimates that the run was started with. A long run that came without any gets its own."""
        status, job, known = view.status, view.results.job, self.app.expected_seconds
        worth_it = view.is_running and time.time() - (status.started or time.time()) > _WORTH_ESTIMATING
        if known.keys() >= set(job.settings.orders) or not (
            worth_it and status.threads and status.max_memory
        ):
            self._costs.clear()
            return known
        self._costs.ask(job, Resources(status.threads, status.max_memory, status.scheduler), at_once=True)
        return {cost.order: cost.seconds for cost in self._costs.estimates}

    def _residual_lines(self, progress: Activity, width: int, height: int) -> list[Text]:
        if not progress.steps and not progress.inner:
            return notice("No Newton step yet.", width, height)
        return figure_lines(residual_figure(progress), width, height, ascii_only=self.app.ascii_only)

    def _curve_lines(self, results: Results, width: int, height: int) -> list[Text]:
        if not any(point.values for point in results.points):
            return notice("No point solved yet.", width, height)
        figure = growing_figure(results, 2 if height < 16 else 8)
        sweep = (results.states and results.job.settings.scan) or results.job.settings.sweep
        whole_sweep = View(x_limits=(sweep.start, sweep.stop) if sweep else None)
        return figure_lines(figure, width, height, whole_sweep, ascii_only=self.app.ascii_only)

    def _log_lines(self, view: RunView, width: int, height: int) -> list[Text]:
        entries = monitor_text.log_lines(view, timed=width > 60, last=height)
        return [line for entry in entries for line in entry.wrap(self.app.console, width)][-height:]

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        view = self.app.view
        if view is None:
            return False
        state = view.status.state
        allowed = {"resume": state in run_actions.RESUMABLE, "extend": state == "finished"}
        return (allowed | dict.fromkeys(("stop", "detach"), view.is_running)).get(action, True)

    def action_stop(self) -> None:
        if view := self.app.view:
            run_actions.stop(self, view.run)

    def action_resume(self) -> None:
        if view := self.app.view:
            run_actions.resume(self, view.run)

    def action_extend(self) -> None:
        if view := self.app.view:
            run_actions.extend(self, view.run, view.results.job)

    async def action_detach(self) -> None:
        if view := self.app.view:
            self.app.close_run()
            await self.app.action_show("runs")
            self.app.tell(f"{view.run.id} keeps going. From a shell: {command_for('attach', view.run)}")

    def action_log(self) -> None:
        if view := self.app.view:
            lines = monitor_text.log_lines(view)
            if printed := view.run.log().strip():
                lines += [Text(), plain("The worker printed:", "bold"), paragraphs(printed)]
            if view.warnings:
                lines += [Text(), warnings_text(view.warnings)]
            text = Text("\n").join(lines) or plain("Nothing yet.", MUTED)
            self.app.push_screen(Reading(f"Log of {view.run.id}", text, from_end=True))
