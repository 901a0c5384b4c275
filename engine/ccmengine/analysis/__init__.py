"""Extrapolations, exact and published values for comparison, tables and exports."""

from ccmengine.analysis.columns import (
    is_correlation,
    is_magnetisation,
    lieb_mattis_moment,
    math_symbol,
    parameter_math,
    symbol,
)
from ccmengine.analysis.comparison import EnergyCrossing, compare_runs, fit_for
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
from ccmengine.analysis.selection import doubt
from ccmengine.analysis.table import Table, fit_notes, parameters_text, point_note, results_table, zero_notes
from ccmengine.analysis.verification import section_text, summary_text, verify_tables

__all__ = [
    "DEFAULT_FIT",
    "FORMS",
    "FORMULAS",
    "Array",
    "EnergyCrossing",
    "Extrapolation",
    "Fit",
    "Results",
    "Table",
    "ZeroCrossing",
    "compare_runs",
    "doubt",
    "export_text",
    "extrapolate",
    "fit_for",
    "fit_notes",
    "fixed",
    "is_correlation",
    "is_magnetisation",
    "lieb_mattis_moment",
    "math_symbol",
    "parameter_math",
    "parameters_text",
    "point_note",
    "references",
    "references_along",
    "report_text",
    "results_of",
    "results_table",
    "same_hamiltonian",
    "section_text",
    "summary_text",
    "symbol",
    "verify_tables",
    "with_uncertainty",
    "zero_crossings",
    "zero_notes",
]
