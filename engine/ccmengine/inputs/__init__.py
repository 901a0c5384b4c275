"""A job as the user gives it: a preset or a file, with the options that override it."""

from ccmengine.inputs.job_files import job_from_table, job_to_table, job_to_toml, load_job
from ccmengine.inputs.migrations import migrated_checkpoint, migrated_point, migrated_row
from ccmengine.inputs.options import (
    CARTESIAN,
    LABORATORY,
    PATH_OPTIONS,
    RLU,
    ROTATING,
    apply_options,
    parse_orders,
    typed_corners,
)
