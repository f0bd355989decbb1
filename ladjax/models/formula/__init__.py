"""Regressions stated by formulas. They become GLMs on columns derived from the table."""
