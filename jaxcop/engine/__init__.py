"""Running pure functions in batches: compilation, precision, blocks, cores, devices, progress."""
