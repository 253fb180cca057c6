"""What users write and CVXPY lacks."""
