"""Extrapolations, exact and published values for comparison, tables and exports."""

from ccmengine.analysis.bands import band_limits, band_limits_at, mode_flags, spin_waves_at
from ccmengine.analysis.boundaries import scan_table, telling_zeros, unbounded_notes
from ccmengine.analysis.columns import (
    is_correlation,
    is_magnetisation,
    lieb_mattis_moment,
    math_symbol,
    parameter_math,
    symbol,
)
from ccmengine.analysis.comparison import Comparison, EnergyCrossing, compare_runs, fit_for, lettered
from ccmengine.analysis.crossings import ZeroCrossing, zero_crossings
from ccmengine.analysis.equivalence import same_hamiltonian
from ccmengine.analysis.exports import export_text
from ccmengine.analysis.extrapolation import Extrapolation, extrapolate
from ccmengine.analysis.fit import DEFAULT_FIT, Fit
from ccmengine.analysis.forms import FORMS, FORMULAS
from ccmengine.analysis.known_results import references, references_along
from ccmengine.analysis.laws import Array
from ccmengine.analysis.numbers import fixed, with_uncertainty
from ccmengine.analysis.report import report_text
from ccmengine.analysis.results import Results, results_of
from ccmengine.analysis.selection import DOUBTFUL, doubt
from ccmengine.analysis.spectrum_tables import (
    band_notes,
    flag_notes,
    frame_notes,
    momentum_text,
    spectrum_table,
)
from ccmengine.analysis.table import Table, fit_notes, parameters_text, point_note, results_table, zero_notes
from ccmengine.analysis.verification import section_text, summary_text, verify_tables

__all__ = [
    "DEFAULT_FIT",
    "DOUBTFUL",
    "FORMS",
    "FORMULAS",
    "Array",
    "Comparison",
    "EnergyCrossing",
    "Extrapolation",
    "Fit",
    "Results",
    "Table",
    "ZeroCrossing",
    "band_limits",
    "band_limits_at",
    "band_notes",
    "compare_runs",
    "doubt",
    "export_text",
    "extrapolate",
    "fit_for",
    "fit_notes",
    "fixed",
    "flag_notes",
    "frame_notes",
    "is_correlation",
    "is_magnetisation",
    "lettered",
    "lieb_mattis_moment",
    "math_symbol",
    "mode_flags",
    "momentum_text",
    "parameter_math",
    "parameters_text",
    "point_note",
    "references",
    "references_along",
    "report_text",
    "results_of",
    "results_table",
    "same_hamiltonian",
    "scan_table",
    "section_text",
    "spectrum_table",
    "spin_waves_at",
    "summary_text",
    "symbol",
    "telling_zeros",
    "unbounded_notes",
    "verify_tables",
    "with_uncertainty",
    "zero_crossings",
    "zero_notes",
]
