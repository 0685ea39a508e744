"""Saved results: their folders, their plain descriptions of models and data, and opening them."""
