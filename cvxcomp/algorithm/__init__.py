"""Where stored results of release 0.1 look for their classes."""
