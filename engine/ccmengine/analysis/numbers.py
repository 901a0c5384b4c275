"""Numbers as physicists print them. A `scale` is the natural size of a quantity, which sets its last digit."""

from math import floor, isfinite, log10

# Quantities whose natural size lies between these are printed with no power of ten.
_SMALLEST_PLAIN, _LARGEST_PLAIN = 1e-3, 1e5
_MOST_DECIMALS = 10


def fixed(value: float, decimals: int = 8, scale: float = 1.0) -> str:
    exponent, more = _layout(scale, value)
    mantissa = value / 10.0**exponent
    if not isfinite(mantissa) or abs(mantissa) >= 1e6:
        return f"{value:.{decimals}e}"
    return _decimal(mantissa, decimals + more) + _power(exponent)


def with_uncertainty(value: float, uncertainty: float, scale: float | None = None) -> str:
    """Like -0.44315(12) or -1.0724(21)e-22: two digits of the uncertainty, in units of the value's last digit."""
    exponent, more = _layout(max(abs(value), uncertainty) if scale is None else scale, value)
    mantissa, error = value / 10.0**exponent, uncertainty / 10.0**exponent
    if not 0 < error < 1e6 or not abs(mantissa) < 1e6:
        return f"{value:.9g}+-{uncertainty:.2g}"
    decimals = min(max(0, 1 - floor(log10(float(f"{error:.1e}")))), _MOST_DECIMALS + more)
    digits = f"{error:.1f}" if decimals == 1 else str(max(1, round(error * 10**decimals)))
    return f"{_decimal(mantissa, decimals)}({digits}){_power(exponent)}"


def _layout(scale: float, value: float) -> tuple[int, int]:
    """The power of ten to take out, and how many more decimals make up for leading zeros."""
    if not 1e-300 < scale < 1e300:
        return 0, 0
    if _SMALLEST_PLAIN <= scale < _LARGEST_PLAIN:
        return 0, max(0, -1 - floor(log10(scale) + 1e-9))
    return floor(log10(abs(value) if scale < abs(value) < 1e300 else scale) + 1e-9), 0


def _decimal(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def _power(exponent: int) -> str:
    return f"e{exponent:+03d}" if exponent else ""
