"""Laws and processes fitted directly to a table of lifetimes, of repairs or of wear, with no model."""
