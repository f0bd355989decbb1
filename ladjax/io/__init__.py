"""Files and other libraries' objects in, plain labelled arrays out. Nothing here needs JAX."""
