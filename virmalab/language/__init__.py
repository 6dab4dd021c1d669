"""Expressions and their operations, lifetime laws, and units of time."""
