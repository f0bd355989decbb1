"""The candidate protocol, the optimisers, and `fit`."""
