"""The inner map c: values, Jacobian and weighted Hessian.

CVXPY expressions are lowered to a `Graph` of nonlinear operations joined by affine `Form`s, and a
`Tape` evaluates the part of the graph that some outputs need.
"""
