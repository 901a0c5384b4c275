"""The calculation of a job, order by order and point by point, and estimates of its cost."""
