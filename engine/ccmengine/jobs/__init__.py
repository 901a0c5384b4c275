"""The calculation of a job, order by order and point by point, and estimates of its cost."""

from ccmengine.jobs.calculation import OpenTapes, solve_job, solve_share
from ccmengine.jobs.estimates.costs import estimate, refuse_if_too_large
from ccmengine.jobs.processes import LocalHelpers
from ccmengine.jobs.shares import Helpers, Share
