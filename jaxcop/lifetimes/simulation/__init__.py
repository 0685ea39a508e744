"""Simulated lifetimes: a model, true values and a key go in, and a data set comes out."""
