"""One module per kind of work. Each case is a function that returns measurements."""
