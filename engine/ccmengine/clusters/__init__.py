"""The clusters that a truncation retains: locales, fundamental configurations, their catalogue, series."""
