"""Numbers as physicists print them."""

from math import floor, isfinite, log10


def fixed(value: float, decimals: int = 8) -> str:
    if not isfinite(value) or abs(value) >= 1e6:
        return f"{value:.3e}"
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def with_uncertainty(value: float, uncertainty: float) -> str:
    """Like -0.44315(12): two digits of the uncertainty, in units of the value's last digit."""
    if not 0 < uncertainty < 1e6 or abs(value) >= 1e6:
        return f"{value:.6g}+-{uncertainty:.2g}"
    decimals = min(max(0, 1 - floor(log10(float(f"{uncertainty:.1e}")))), 10)
    digits = f"{uncertainty:.1f}" if decimals == 1 else str(max(1, round(uncertainty * 10**decimals)))
    return f"{fixed(value, decimals)}({digits})"
