"""How N_F, memory and time grow with the order."""

from collections.abc import Sequence

from rich.text import Text

from ccmengine.core.records import Estimate


def growth_lines(estimates: Sequence[Estimate], width: int, height: int, *, ascii_only: bool) -> list[Text]:
    """The costs on a log plot, from which the price of one more order can be read."""
    if len(estimates) < 2:
        return []
    # Imported here, in the painter's thread, since small screens never show this plot.
    from ccmtui._app.drawing.plots import figure_lines
    from ccmtui._figures.plots import log_figure

    orders = [cost.order for cost in estimates]
    series = {
        "N_F": (orders, [cost.n_f for cost in estimates]),
        "memory, MB": (orders, [cost.memory / 2**20 for cost in estimates]),
        "time, s": (orders, [cost.seconds for cost in estimates]),
    }
    return figure_lines(
        log_figure("cost of each order", "m", "log scale", series), width, height, ascii_only=ascii_only
    )
