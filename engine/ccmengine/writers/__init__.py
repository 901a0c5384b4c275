"""Tables, the printed report, and exports."""

from ccmengine.writers.exports import COMPARING_TABLES, MAP_TABLE, PHASE_TABLES, export_text, point_records
from ccmengine.writers.report import (
    fit_notes,
    parameters_text,
    phase_tables,
    point_note,
    report_text,
    results_table,
    scan_table,
    shown_zeros,
    unbounded_notes,
    zero_notes,
)
from ccmengine.writers.spectra import (
    IntensityMap,
    band_notes,
    flag_notes,
    intensity_map,
    mapped_point,
    momentum_notes,
    momentum_text,
    spectrum_table,
)
from ccmengine.writers.table import Table
