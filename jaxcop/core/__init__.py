"""What every part builds on: parameter ranges, stable arithmetic and random numbers."""
