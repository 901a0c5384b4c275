"""Tables, the printed report, and exports."""

from ccmengine.writers.exports import COMPARING_TABLES, MAP_TABLE, PHASE_TABLES, export_text, point_records
from ccmengine.writers.maps import IntensityMap, intensity_map, mapped_point
from ccmengine.writers.phases import phase_tables
from ccmengine.writers.point_table import (
    Table,
    fit_notes,
    parameters_text,
    point_note,
    results_table,
    zero_notes,
)
from ccmengine.writers.report import report_text
from ccmengine.writers.scans import scan_table, telling_zeros, unbounded_notes
from ccmengine.writers.spectra import band_notes, flag_notes, momentum_notes, momentum_text, spectrum_table
