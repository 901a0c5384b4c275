"""What a job measures: its columns, and the operators and perturbations behind them."""

from ccmengine.measurements.measurements import (
    DERIVATIVES,
    ENERGY,
    EXCITED,
    GAP,
    GAP_TWO,
    LIEB_MATTIS,
    MAGNETISATION,
    MAGNETONS,
    MEASUREMENTS,
    MOMENT,
    ORDERED_MOMENT,
    SPECTRUM,
    Quantity,
    Role,
    all_quantities,
    asked_for,
    derivative_columns,
    is_magnetisation,
    math_symbol,
    measure_notes,
    measure_words,
    measured_columns,
    measured_operators,
    parameter_math,
    quantity_columns,
    quantity_of,
    site_spin_column,
    symbol,
    unit_of,
)
from ccmengine.measurements.operators import MeasuredOperator
from ccmengine.measurements.perturbations import Response
from ccmengine.measurements.scattering import probes_along, seen_by, spin_wave_bands
