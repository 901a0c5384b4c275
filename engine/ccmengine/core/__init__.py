"""What every package shares: the problem, settings, records, events, doubts and errors."""
