"""Tables, the printed report, and exports."""
