"""What every layer uses: array types, caches, the memory budget, files, workers and the run context."""
