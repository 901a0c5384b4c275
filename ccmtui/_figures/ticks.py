"""Round tick values, with labels that always differ from each other."""

from math import ceil, floor, log10

from ccmtui._figures.figure import Interval

Ticks = list[tuple[float, str]]

_OVERHANG = 0.3  # of a row: data may reach this far beyond the centre of the first or last one
_PLAIN_STEP_PENALTY = 1.1


def column_ticks(limits: Interval, columns: int, *, whole: bool) -> Ticks:
    """As many ticks as have room for their labels side by side."""
    low, high = limits
    for _, step in _round_steps((high - low) * 6 / columns, (1, 2, 5), whole=whole):
        ticks = _ticks(limits, step, log=False)
        if step / (high - low) * columns >= 5 + max((len(label) for _, label in ticks), default=0):
            return ticks
    return []


def row_ticks(limits: Interval, rows: int, *, log: bool) -> tuple[Interval, Ticks]:
    """Limits at the centres of the first and last rows, widened so that each tick is at the centre of one."""
    low, high = limits
    if log:
        high = max(high, low + 1)
    spacings = range(2, max(3, min(rows // 3, 6) + 1)) if rows < 24 else range(3, rows // 3)
    # A low canvas has no rows to waste, and takes plainer steps.
    digits = (1, 2, 5) if rows >= 16 else (1, 2, 3, 4, 5, 6, 8)

    def rows_spanned(per_row: float) -> range:
        return range(floor(low / per_row + _OVERHANG), ceil(high / per_row - _OVERHANG) + 1)

    options = [
        (step / spacing * (1 if digit in (1, 2, 5) else _PLAIN_STEP_PENALTY), -step, step / spacing)
        for digit, step in _round_steps((high - low) / rows, digits, whole=log)
        for spacing in (range(2, rows) if log and step == 1 else spacings)
        if len(rows_spanned(step / spacing)) <= rows
    ]
    _, step, per_row = min(options, default=(0, low - high, high - low))
    first = rows_spanned(per_row).start - (rows - len(rows_spanned(per_row))) // 2
    widened = first * per_row, (first + rows - 1) * per_row
    return widened, _ticks(widened, -step, log=log)


def _round_steps(least: float, digits: tuple[int, ...], *, whole: bool) -> list[tuple[int, float]]:
    """Each digit times the powers of ten, ascending from `least`, as (digit, step)."""
    decade = max(floor(log10(least)), 0) if whole else floor(log10(least))
    steps = ((digit, digit * 10.0**power) for power in range(decade, decade + 4) for digit in digits)
    return [(digit, step) for digit, step in steps if step >= least]


def _ticks(limits: Interval, step: float, *, log: bool) -> Ticks:
    values = [n * step for n in range(ceil(limits[0] / step - 1e-6), floor(limits[1] / step + 1e-6) + 1)]
    if log:
        return [(value, f"1e{round(value)}" if round(value) else "1") for value in values]
    place = floor(log10(step) + 1e-9)
    size = max(abs(limits[0]), abs(limits[1]))
    if 1e-3 <= size < 1e6:
        return [(value, f"{value:.{max(0, -place)}f}") for value in values]
    digits = max(0, floor(log10(size)) - place)
    return [(value, f"{value:.{digits}e}" if value else "0") for value in values]
