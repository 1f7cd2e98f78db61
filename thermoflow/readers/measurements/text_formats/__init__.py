"""Text files of measurements: plain tables, and what PIV programs export."""
