"""Running pure functions: compilation, precision, batches, cores, devices, progress."""
