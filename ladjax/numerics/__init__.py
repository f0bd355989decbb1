"""What XLA lacks or does slowly. Nothing here is statistical."""
