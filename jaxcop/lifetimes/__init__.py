"""Copula models of censored lifetimes: the toolkit's first application."""
