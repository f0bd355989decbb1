"""The entry points, their input checks and their results."""
