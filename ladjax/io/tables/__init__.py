"""Text files, workbooks and array files, as tables."""
