"""Run a compiled function over many replicates. Nothing here is statistical."""
