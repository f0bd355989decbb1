"""What commit 7178b7d offered and gave, which every later release must too.

`python -m tests.released`, run with that commit installed, wrote the files. Never rewrite them.
"""
