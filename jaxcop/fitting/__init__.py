"""Fits to one data set: running them, and their results."""
