"""Tapes spread over the workers of a Dask scheduler. Imported only when a scheduler is given.

The scheduler says which workers exist. The driver, the process that solves, opens its own connection to each,
and a worker keeps a run's blocks for as long as that connection lasts. Blocks are not Dask tasks, which
would be moved or pickled to disk behind the solver's back. Passes go through a tree of further connections.
"""
