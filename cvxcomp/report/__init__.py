"""The log, the explanation and the plots."""
