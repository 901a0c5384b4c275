"""Finding model states for a Hamiltonian, and writing each as an ordinary model."""
