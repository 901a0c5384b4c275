"""The fundamental configurations of one order, largest coefficient first."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import DataTable

from ccmengine.core.errors import InputError
from ccmengine.core.records import ClusterTable
from ccmengine.writers.report import parameters_text
from ccmtui._app.app import RunPane
from ccmtui._app.background import Background
from ccmtui._app.run_watcher import RunView
from ccmtui._app.sketches import Lattice, cluster_line, flip_count, flips_of, sketch_cluster
from ccmtui._app.text import KEY, MUTED, describe_error, plain, sized
from ccmtui._app.widgets import Picture, fill, framed, retitle

_LINE_TILE, _PLANE_TILE = (90, 4), (36, 18)  # the least room for one drawing
_FIRST_ROWS = 500  # twice as many are listed whenever the cursor reaches the last


@dataclass(frozen=True)
class Ranking:
    """One order's clusters, as rows and drawings. `ranks` has the indices of the largest coefficients."""

    lattice: Lattice
    table: ClusterTable
    label: str
    orders: tuple[int, ...]
    ranks: NDArray[np.intp]

    def rows(self) -> Iterator[list[Text]]:
        digits = max(3, len(str(len(self.ranks))))
        for rank, index in enumerate(self.ranks.tolist(), 1):
            flips = flips_of(self.table, index)
            ket, bra = (plain(_number(column[index])) for column in (self.table.ket, self.table.bra))
            count = plain(f"{flip_count(self.lattice, flips):>5}")
            yield [plain(f"{rank:>{digits}}", MUTED), ket, bra, count, cluster_line(self.lattice, flips)]

    def gallery(self, cursor: int, width: int, height: int) -> list[Text]:
        """The page of drawings that holds the cursor."""
        least_width, least_height = _LINE_TILE if self.lattice.is_line else _PLANE_TILE
        across, down = max(1, width // least_width), max(1, height // least_height)
        first = cursor - cursor % (across * down)
        lines = []
        for start in range(first, min(first + across * down, len(self.ranks)), across):
            ranks = range(start, min(start + across, len(self.ranks)))
            tiles = [self._tile(rank, rank == cursor, width // across, height // down) for rank in ranks]
            lines += [Text().join(parts) for parts in zip(*tiles, strict=True)]
        return lines

    def _tile(self, rank: int, chosen: bool, width: int, height: int) -> list[Text]:
        index = int(self.ranks[rank])
        caption = plain(f" {rank + 1} ", f"{KEY} reverse" if chosen else KEY)
        caption.append(f" ket {self.table.ket[index]:.4g}".replace("j", "i"), "" if chosen else MUTED)
        flips = flips_of(self.table, index)
        return [sized(caption, width), *sketch_cluster(self.lattice, flips, width, height - 1)]


def _number(value: complex) -> str:
    return f"{value: .6e}" if np.isrealobj(value) else f"{value: .3e}".replace("j", "i")


def _rank(view: RunView, order: int | None, by_bra: bool, count: int) -> Ranking:
    orders = view.run.cluster_orders()
    if not orders:
        raise InputError("No clusters yet: they appear once an order has a solved point.")
    order = order if order in orders else orders[-1]
    table = view.run.clusters(order)
    if table is None:
        raise InputError(f"The clusters of {view.results.label(order)} cannot be read.")
    # Rounding keeps coefficients that are equal by symmetry in a fixed order.
    ranks = np.argsort(-np.abs(table.bra if by_bra else table.ket).astype(np.float32), kind="stable")
    lattice = Lattice(view.results.job.model, table.parameters)
    return Ranking(lattice, table, view.results.label(order), orders, ranks[:count])


class ClustersPane(RunPane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("right", "order(1)", "Order", key_display="←→", priority=True, tooltip="Show the next order"),
        Binding("left", "order(-1)", priority=True),
        Binding("s", "sort", "Sort by ket or bra", tooltip="Sort by the other coefficient"),
    ]

    def __init__(self, *, id: str) -> None:
        super().__init__(id=id)
        self.rows = framed(DataTable[Text](id="cluster-list", cursor_type="row"), "")
        self.gallery = framed(Picture(id="gallery", slow=True), "")
        self.ranking: Ranking | None = None
        self._view: RunView | None = None
        self._order: int | None = None  # None follows the highest
        self._by_bra, self._count = False, _FIRST_ROWS
        self._loading = Background(self, self._failed)
        retitle(self.gallery, "On the lattice", "● one flip, 2 two flips")

    def compose(self) -> ComposeResult:
        yield from (self.vacancy, self.rows, self.gallery)

    def entered(self) -> None:
        super().entered()
        if not self.has_class("-vacant"):
            self.take_focus(self.rows)

    def show_run(self, view: RunView) -> None:
        old, self._view = self._view, view
        if old is None or old.run != view.run:
            self.ranking, self._order, self._count = None, None, _FIRST_ROWS
            self.vacate("Reading…")
        self.set_class(self.ranking is None, "-vacant")
        if old is None or old.results is not view.results:
            self._load()

    def _load(self) -> None:
        if self._view:
            self._loading.run(partial(_rank, self._view, self._order, self._by_bra, self._count), self._show)

    def _failed(self, error: Exception) -> None:
        if self.ranking:
            self.report(error)
        else:
            self.vacate(describe_error(error))

    def _show(self, ranking: Ranking) -> None:
        old, self.ranking = self.ranking, ranking
        self.set_class(self.app.view is None, "-vacant")
        self.set_class(ranking.lattice.is_line, "-chain")
        self.set_class(np.iscomplexobj(ranking.table.ket), "-complex")
        heading = ", ".join(filter(None, (ranking.label, parameters_text(ranking.table.parameters))))
        retitle(self.rows, heading, f"N_F = {len(ranking.table.ket):,}")
        cursor = self.rows.cursor_row if old and old.label == ranking.label else 0
        names = ("ket", "▼ bra") if self._by_bra else ("▼ ket", "bra")
        fill(self.rows, ("", *names, "flips", "configuration"), list(ranking.rows()))
        self.rows.move_cursor(row=cursor)
        if self.display:
            self.take_focus(self.rows)
        self.on_data_table_row_highlighted()

    def on_data_table_row_highlighted(self) -> None:
        if self.ranking:
            self.gallery.paint(partial(self.ranking.gallery, self.rows.cursor_row))
            if self.rows.cursor_row + 1 == self._count:
                self._count *= 2
                self._load()

    def action_order(self, step: int) -> None:
        if self.ranking:
            orders = self.ranking.orders
            here = self._order if self._order in orders else self.ranking.table.order
            self._order = orders[(orders.index(here) + step) % len(orders)]
            self._load()

    def action_sort(self) -> None:
        self._by_bra = not self._by_bra
        self.rows.move_cursor(row=0)
        self._load()
