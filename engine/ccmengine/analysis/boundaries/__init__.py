"""Where a phase ends: zeros of its order, and crossings with the energy of another state."""
