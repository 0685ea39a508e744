"""Predictions from a fitted model of lifetimes."""
