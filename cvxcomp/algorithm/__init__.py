"""One loop and its parts. They see arrays, never CVXPY. `presets` names the algorithms."""
