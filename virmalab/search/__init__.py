"""Searching for policies: spaces, goals, algorithms, the archive of evaluations, and checkpoints."""
