"""Other libraries' fitted models, as losses."""
