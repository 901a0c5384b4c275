"""From the laboratory's couplings and the model state to the rotated Hamiltonian and its symmetry."""
