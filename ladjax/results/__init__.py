"""What the entry points return: the types, their reports and caveats, and loading."""
