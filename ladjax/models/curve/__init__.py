"""Nonlinear regression curves."""
