"""Functions of expressions that are written once, and called many times."""
