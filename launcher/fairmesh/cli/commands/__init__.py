"""One module for each command, holding a function of the same name.

A command imports numpy, Trio, Rich and whatever needs them inside its function, so that --help
is quick, and so that a device loads only what it runs.
"""
