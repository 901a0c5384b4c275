"""A spin model and its files: the lattice, the model state, the rotated Hamiltonian and its symmetry."""
