"""Searches among the terms of a regression, in which a candidate is a size."""
