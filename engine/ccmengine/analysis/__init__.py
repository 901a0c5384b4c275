"""What is made of a run's points: extrapolations, phase boundaries, and other methods' values for comparison."""
