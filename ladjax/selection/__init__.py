"""The entry points that score given losses."""
