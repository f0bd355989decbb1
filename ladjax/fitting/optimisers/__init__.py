"""General optimisers, which know nothing of any model family."""
