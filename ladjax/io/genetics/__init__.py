"""Genotypes, and the program STRUCTURE's results."""
