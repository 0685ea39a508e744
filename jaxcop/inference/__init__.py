"""Fits to one data set: running them, and everything that is asked of their results."""
