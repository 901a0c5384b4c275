"""What a job measures: its columns, and the operators and perturbations behind them."""
