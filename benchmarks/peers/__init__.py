"""The same calculations without ladjax, written to be as fast as their tools allow."""
