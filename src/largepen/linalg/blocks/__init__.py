"""Dense linear algebra on many symmetric blocks at once."""
