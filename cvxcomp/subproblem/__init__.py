"""One question, min h(c + J d) + d' B d / 2 + mu |d|^2 / 2, and several ways to answer it.

`problem` states it, `formulation` writes it as a `cp.Problem` with Parameters, and `conic` solves that
by Clarabel or OSQP. `active_set`, `interior`, `pmm` and `prox` are accelerations for special structure.
"""
