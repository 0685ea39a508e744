"""Simulation: a model, true values and a key in; a data set out."""
