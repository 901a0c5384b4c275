"""The paper's table and every plot of the open run."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import BindingType
from textual.containers import Horizontal, VerticalScroll

from ccmengine.analysis import DEFAULT_FIT, Fit, Results
from ccmengine.checks import CONVENTIONS, hamiltonian_text
from ccmengine.model import read_number
from ccmengine.runs import Run
from ccmengine.writers import Table, intensity_map
from ccmtui._app.background import Background
from ccmtui._app.base import RunPane, framed, retitle
from ccmtui._app.dialogs.comparison import Others, choose_others
from ccmtui._app.dialogs.export import export
from ccmtui._app.dialogs.fit import fit_dialog
from ccmtui._app.drawing.plots import figure_lines, growing_figure, most_telling
from ccmtui._app.drawing.table_text import tables_at, tables_text
from ccmtui._app.panes.results_keys import KEYS
from ccmtui._app.state.follower import RunView
from ccmtui._app.state.run_form import orders_text
from ccmtui._app.text import describe_error, notice, paragraphs, plain, spread, state_badge
from ccmtui._app.theme import BAD, KEY, MUTED, WARNING
from ccmtui._app.widgets.chrome import clickable
from ccmtui._app.widgets.dialogs import Ask, Pick, Toggles
from ccmtui._app.widgets.fields import Field
from ccmtui._app.widgets.picture import Picture, Prose
from ccmtui._app.widgets.rows import Rows
from ccmtui._figures.dispersion import INTENSITY_MAP
from ccmtui._figures.figure import WHOLE, Figure, View
from ccmtui._figures.paper import save_figure
from ccmtui._figures.plots import PlotChoice, build_figure, plot_choices
from ccmtui._figures.viewport import moved_cursor, zoomed

_PLOT_ACTIONS = ("zoom", "whole", "curves")
_REFIT_SECONDS = 3.0
_FIRST_PLOT_SECONDS = 0.25  # for which the fits of a live run wait, so that its plot is drawn first
_TABLE_MARGIN = 5  # borders, padding and the scroll bar


class ResultsPane(RunPane):
    BINDINGS: ClassVar[list[BindingType]] = KEYS

    def __init__(self, *, id: str) -> None:
        super().__init__(id=id)
        self.summary = Picture(id="summary")
        self.plot_list = framed(Rows(id="plot-list"), "Plots")
        self.plot_list.can_focus = False
        self.plot = framed(Picture(id="plot", slow=True), "")
        self.findings, self.table, self.conventions = Prose(classes="intro"), Prose(), Prose()
        self.sheet = framed(
            VerticalScroll(self.findings, self.table, self.conventions, id="sheet", can_focus=False), ""
        )
        self.figure: Figure | None = None
        self.plot_name, self.plot_view, self.fit = "", WHOLE, DEFAULT_FIT
        self.at: float | None = None
        self.scanned: float | None = None
        self.width: float | None = None  # of a map of intensity
        self._choices: tuple[PlotChoice, ...] = ()
        self._run: Run | None = None
        self._results: Results | None = None
        self._others: Others = {}
        self._tables: list[Table] = []
        self._next_fit = 0.0
        self._drawing = Background(self, self._no_figure)
        self._drawing_ahead = Background(self, lambda _: None, passive=True)
        self._tabulating = Background(self, lambda error: self.table.show(plain(describe_error(error), BAD)))

    def compose(self) -> ComposeResult:
        yield from (self.vacancy, self.summary, Horizontal(self.plot_list, self.plot, id="plots"), self.sheet)

    def show_run(self, view: RunView) -> None:
        # Fitting a growing run again at every point would make the keys wait.
        too_soon = view.is_running and view.run == self._run and time.monotonic() < self._next_fit
        if view.results is self._results or too_soon:
            return
        self._next_fit = time.monotonic() + _REFIT_SECONDS
        results = self._results = view.results
        self._choices = plot_choices(results)
        if view.run != self._run:
            self._run, self._others, self.at, self.figure = view.run, {}, None, None
            self.scanned = self.width = None
            self.plot_name, self.plot_view, self.fit = "", WHOLE, Fit(self.fit.forms[""])
            self.plot.paint(partial(notice, "Drawing…"))
            retitle(self.plot, "")
            retitle(self.sheet, "")
            self.table.show(Text())
            self.set_class(results.parameter is None and not results.job.settings.has_spectrum, "-table")
            self.refresh_bindings()
        if self.plot_name not in (choice.name for choice in self._choices):
            self.plot_name = most_telling(results)
        self.conventions.show(paragraphs(f"\n{hamiltonian_text(results.job.model)}\n{CONVENTIONS}", MUTED))
        self._redo_all()

    def _redo_all(self) -> None:
        self._summarise()
        self._redo_figure()
        if self._is_live and self.figure is None:
            self.set_timer(_FIRST_PLOT_SECONDS, self._redo_table)
        else:
            self._redo_table()

    def _summarise(self) -> None:
        if (view := self.app.view) is None:
            return
        left = Text("  ").join([state_badge(view.status.state), plain(view.run.id, "bold")])
        if view.status.state == "finished" and (trouble := view.status.cause or "".join(view.damage[:1])):
            left += plain(f"  ! {trouble}", WARNING)
        elif count := len(view.warnings):
            where = "under the table" if self.screen.has_class("-tall") else "(t)"
            left += plain(f"  ! {count} warning{'s' * (count > 1)} {where}", WARNING)
        fit = self.fit.forms[""] + ", …" * (len(self.fit.forms) > 1)
        fit += f" {orders_text(self.fit.orders)}" if self.fit.orders else ""
        other = f"{len(self._others) + 1} runs" if self._others else "Compare"
        keys = [("f", f"Fit: {fit}"), ("v", other)]
        if name := view.results.scanned:
            value = view.results.slice_at(self.scanned).job.model.parameters[name]
            keys.insert(0, ("]", f"{name} = {value:g}"))
        right = Text("   ").join(
            clickable(
                Text.assemble((key.replace("]", "[ ]"), KEY), " ", plain(label)), f"app.simulate_key('{key}')"
            )
            for key, label in keys
        )
        self.summary.paint(lambda width, _: [spread(left, right, width)])

    @property
    def _index(self) -> int:
        return [choice.name for choice in self._choices].index(self.plot_name)

    def _redo_figure(self) -> None:
        if self._results:
            choices, others = self._choices, self._others.values()
            self.plot_list.show(
                len(choices), lambda index, _: plain(choices[index].title), cursor=self._index
            )
            work = partial(
                build_figure,
                self._results,
                self.plot_name,
                self.fit,
                self.at,
                *others,
                scanned=self.scanned,
                width=self.width,
            )
            self._drawing.stream(
                self._stages(self._results, work), self._show_figure, gives_way=self._is_live
            )

    @property
    def _is_live(self) -> bool:
        """No key waits for the fits of a run that is still going, which are redone as it grows."""
        return bool(self.app.view and self.app.view.is_running)

    def _stages(self, results: Results, whole: Callable[[], Figure]) -> Callable[[], Iterator[Figure]]:
        """The first figure of a live sweep comes without its fits, which take much longer."""
        is_sweep = results.parameter and not (results.scanned or results.states) and results.points
        is_first = self._is_live and self.figure is None and self.plot_name == most_telling(results)

        def stages() -> Iterator[Figure]:
            if is_sweep and is_first:
                yield replace(growing_figure(results, 8), notes=("Fitting…",))
                time.sleep(_FIRST_PLOT_SECONDS)
            yield whole()

        return stages

    def _show_figure(self, figure: Figure) -> None:
        if self.figure and figure.x_label != self.figure.x_label:
            self.plot_view = View(self.plot_view.hidden)
        before = self.figure.minor if self.figure else frozenset()
        if figure.minor != before:
            self.plot_view = replace(self.plot_view, hidden=self.plot_view.hidden - before | figure.minor)
        self.figure = figure
        self.findings.show(paragraphs("\n".join(figure.findings)))
        if self._along_sweep and self.at is not None:
            self.plot_view = replace(self.plot_view, cursor=self.at)
        elif self._along_scan and self.scanned is not None:
            self.plot_view = replace(self.plot_view, cursor=self.scanned)
        retitle(
            self.plot, self._choices[self._index].title, f"plot {self._index + 1} of {len(self._choices)}"
        )
        self._look(self.plot_view)
        self.set_timer(0.1, self._draw_for_cursor)

    def _draw_for_cursor(self) -> None:
        """The values at a cursor narrow the plot. Drawn ahead, that does not delay the cursor's first key."""
        if (figure := self.figure) and self.plot_view.cursor is None:
            draw = partial(figure_lines, figure, *self.plot.size, ascii_only=self.app.ascii_only)
            self._drawing_ahead.run(lambda: draw(moved_cursor(figure, self.plot_view, 1)), lambda _: None)

    def _no_figure(self, error: Exception) -> None:
        self.figure = None
        self.plot.paint(partial(notice, f"Cannot draw this: {describe_error(error)}"))

    def _look(self, view: View) -> None:
        self.plot_view = view
        if self.figure:
            self.plot.paint(partial(figure_lines, self.figure, view=view, ascii_only=self.app.ascii_only))

    def _redo_table(self) -> None:
        if self._results:
            work = partial(tables_at, self._results, self.fit, self.at, self.scanned)
            self._tabulating.stream(lambda: [work()], self._show_tables, gives_way=self._is_live)

    def _show_tables(self, tables: list[Table]) -> None:
        self._tables = tables
        retitle(self.sheet, tables[0].title)
        self.table.show(tables_text(tables, self.app.size.width - _TABLE_MARGIN))

    def on_resize(self) -> None:
        if self._tables:
            self._show_tables(self._tables)

    @property
    def _along_sweep(self) -> bool:
        return bool(
            self.figure
            and self._results
            and self.figure.x_label == self._results.parameter
            and not self.figure.x_ticks
        )

    @property
    def _along_scan(self) -> bool:
        return bool(self.figure and self.figure.error_bars)

    @property
    def _plot_in_view(self) -> bool:
        return self.screen.has_class("-tall") or not self.has_class("-table")

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        if self.app.view is None:
            return False
        if action == "slice":
            return self.app.view.results.scanned is not None
        if action == "width":
            return self.plot_name == INTENSITY_MAP
        if action == "table":
            return not self.screen.has_class("-tall")
        return self._plot_in_view or action not in _PLOT_ACTIONS

    def action_table(self) -> None:
        self.toggle_class("-table")
        self.refresh_bindings()

    def action_turn(self, step: int) -> None:
        if self._plot_in_view:
            self._choose((self._index + step) % len(self._choices))
        elif self.sheet.max_scroll_y:
            self.action_scroll_table(step)
        else:
            self.action_table()

    def action_scroll_table(self, lines: int) -> None:
        self.sheet.scroll_relative(y=lines, animate=False)

    def action_pick(self) -> None:
        self.app.push_screen(
            Pick("Plots", [plain(c.title) for c in self._choices], self._index), self._choose
        )

    def on_rows_moved(self, event: Rows.Moved) -> None:
        self._choose(event.index)

    def _choose(self, index: int | None) -> None:
        if index is not None and index < len(self._choices):
            self.plot_name = self._choices[index].name
            self.refresh_bindings()
            if not self._plot_in_view:
                self.action_table()
            self._redo_figure()

    def action_cursor(self, steps: int) -> None:
        if not self._plot_in_view:
            self.action_point(steps)
        elif self.figure:
            self._look(moved_cursor(self.figure, self.plot_view, steps))
            if self._along_sweep:
                self.at = self.plot_view.cursor
                self.set_timer(0.15, self._redo_table)  # the plot answers first
            elif self._along_scan:
                self.scanned = self.plot_view.cursor
                self._summarise()
                self.set_timer(0.15, self._redo_table)

    def action_point(self, steps: int) -> None:
        results = self._results and self._results.slice_at(self.scanned)
        if results and not results.states and results.parameter_values:
            values = sorted(results.parameter_values)
            here = values.index(results.position_of(results.points_at(self.at)[0]) or 0.0)
            self.at = values[max(0, min(here + steps, len(values) - 1))]
            self._redo_figure()
            self._redo_table()

    def action_slice(self, steps: int) -> None:
        if (results := self._results) and results.scanned:
            values = sorted(results.slices)
            here = values.index(results.slice_at(self.scanned).job.model.parameters[results.scanned])
            self.scanned = values[(here + steps) % len(values)]
            self._redo_all()

    def action_zoom(self, factor: float) -> None:
        if self.figure:
            self._look(zoomed(self.figure, self.plot_view, factor))

    def action_whole(self) -> None:
        self.at = None
        self.plot_view = View(self.plot_view.hidden)
        self._redo_all()

    def action_curves(self) -> None:
        def hide(labels: frozenset[str]) -> None:
            self._look(replace(self.plot_view, hidden=labels))

        if self.figure and self.figure.curves:
            labels = [curve.label for curve in self.figure.curves]
            self.app.push_screen(Toggles("Curves", labels, self.plot_view.hidden, hide))

    def action_fit(self) -> None:
        def refit(fit: Fit | None) -> None:
            self.fit = fit or self.fit
            self._redo_all()

        if self._results:
            self.app.push_screen(fit_dialog(self._results, self.fit), refit)

    def action_width(self) -> None:
        def read(values: Mapping[str, str]) -> list[float | None]:
            width = read_number(values["width"], "width") if values["width"] else None
            if self._results:  # a width out of range is refused here, while the dialog is open
                intensity_map(self._results.slice_at(self.scanned), self.at, width)
            return [width]

        def redraw(answer: list[float | None] | None) -> None:
            (self.width,) = answer or [self.width]
            self._redo_figure()

        field = Field("width", "Width", f"{self.width or ''}", placeholder="automatic", hint="at half height")
        self.app.push_screen(Ask("Resolution in energy", [field], read), redraw)

    def action_compare(self) -> None:
        def compare(others: Others) -> None:
            self._others = others
            self._summarise()
            self._choose(self._index)

        if self._run and self._results:
            choose_others(self, self._run, self._results.job, list(self._others), compare)

    def action_export(self) -> None:
        if self._run:
            save_plot = partial(save_figure, self.figure, view=self.plot_view) if self.figure else None
            export(
                self, self._run, self.fit, self.at, save_plot, self.scanned, list(self._others), self.width
            )
