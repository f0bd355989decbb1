"""Per-example evaluation logs: many files or frames in, one loss matrix out."""
