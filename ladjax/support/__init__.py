"""Checks, limits, files and tables that every layer uses. Nothing here is statistical."""
