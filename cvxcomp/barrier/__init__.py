"""One barrier path through a whole run, over intervals, second-order cones and semidefinite cones."""
