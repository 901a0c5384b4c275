"""The calculation of a job, order by order and point by point, and estimates of its cost."""

from ccmengine.jobs.calculation import solve_job
from ccmengine.jobs.estimates import estimate, refuse_if_too_large
from ccmengine.jobs.side_by_side import Helper, Helpers, LocalHelpers, OpenTapes
