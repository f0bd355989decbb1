"""Simulation studies, and the methods that they compare."""
