"""Admixture of ancestral populations."""
