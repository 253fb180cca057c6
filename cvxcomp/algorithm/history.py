"""Stored results of release 0.1 name the rows of their history `Iterate`."""

from cvxcomp.result import Row as Iterate

__all__ = ["Iterate"]
