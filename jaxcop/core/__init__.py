"""What every part builds on: ranges, stable arithmetic, random numbers, the two drivers and the density."""
