"""Extrapolations, exact and published values for comparison, tables and exports."""

from ccmengine.analysis.boundaries.comparison import (
    Comparison,
    EnergyCrossing,
    EnergyDifference,
    compare_runs,
    lettered,
)
from ccmengine.analysis.boundaries.energy_curves import fit_for
from ccmengine.analysis.boundaries.folds import fold_limits
from ccmengine.analysis.boundaries.phases import (
    NONE,
    PhaseBoundary,
    PhasePoint,
    phase_diagram_of,
)
from ccmengine.analysis.boundaries.zero_crossings import ZeroCrossing, zero_crossings
from ccmengine.analysis.extrapolation.bands import (
    band_limits,
    band_limits_at,
    mode_doubts,
    spin_waves_at,
)
from ccmengine.analysis.extrapolation.fit import DEFAULT_FIT, Fit
from ccmengine.analysis.extrapolation.forms import FORMS, FORMULAS
from ccmengine.analysis.extrapolation.least_squares import Array
from ccmengine.analysis.extrapolation.limits import (
    FREE_ANGLE,
    Extrapolation,
    extrapolate,
    has_doubt,
    note_without,
)
from ccmengine.analysis.extrapolation.selection import doubt
from ccmengine.analysis.numbers import fixed, with_uncertainty
from ccmengine.analysis.references.known_results import Reference, references_along, references_at
from ccmengine.analysis.references.verification import section_text, summary_text, verify_tables
from ccmengine.analysis.results import Results, lieb_mattis_moment
from ccmengine.analysis.run_results import results_from, results_of
from ccmengine.analysis.scales import INVERSE, MODE_ENERGY
from ccmengine.measurements import is_magnetisation, math_symbol, parameter_math, symbol
