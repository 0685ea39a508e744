"""Checks of a model of lifetimes against its data."""
