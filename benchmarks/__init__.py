"""Speed and memory, as ratios to well-written peers in the same run."""
