"""Excitations: eigenvalues of the ket equations' Jacobian on the excited clusters, and their weights."""
