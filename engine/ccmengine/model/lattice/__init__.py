"""Sites, neighbour shells, bonds, the space group and the Brillouin zone."""
