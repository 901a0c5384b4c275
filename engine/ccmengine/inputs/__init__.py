"""A job as the user gives it: a preset or a file, with the options that override it."""

from ccmengine.inputs.crystals import crystal_model
from ccmengine.inputs.migrations import migrated_checkpoint, migrated_point, migrated_row
from ccmengine.inputs.options import apply_options, parse_orders
from ccmengine.inputs.reader import job_from_table
from ccmengine.inputs.sources import is_crystal_file, load_job, preset_groups, preset_names, preset_path
from ccmengine.inputs.writer import job_to_table, job_to_toml
