"""What a job measures: its columns, and the operators and perturbations behind them."""

from ccmengine.measurements.columns import (
    RESERVED_NAMES,
    all_quantities,
    is_magnetisation,
    math_symbol,
    measured_columns,
    parameter_math,
    quantity_columns,
    quantity_of,
    symbol,
    unit_of,
)
from ccmengine.measurements.declarations import Quantity, Role
from ccmengine.measurements.measurements import (
    DERIVATIVES,
    ENERGY,
    EXCITED,
    GAP,
    GAP_TWO,
    LIEB_MATTIS,
    MAGNETONS,
    MEASUREMENTS,
    MOMENT,
    ORDERED_MOMENT,
    SPECTRUM,
    asked_for,
    derivative_columns,
    measure_notes,
    measure_words,
    measured_operators,
    site_spin_column,
)
from ccmengine.measurements.operators import MeasuredOperator
from ccmengine.measurements.perturbations import Response
from ccmengine.measurements.scattering import probes_along, seen_by, spin_wave_bands
