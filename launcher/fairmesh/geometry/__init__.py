"""Where to draw an instance. The report and the live page share it."""
