"""The compiled path: moments, then the posterior, its draws and their scores."""
