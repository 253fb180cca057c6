"""The split of a `cp.Problem` into h, c and X, with the variables' layout, the start and the scaling."""
