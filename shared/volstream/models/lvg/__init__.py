"""Geometric local variance gamma on a grid: the live surface.

From one expiry to the next, call prices in forward units take implicit steps

    c_j - a_j(x) x^2 c_j'' / 2 = c_{j-1},        c_0 = max(1 - x, 0)

where a_j is local variance times the time between the expiries. Any positive a_j gives prices that are convex
in strike and rise with expiry, so a fit has no constraint to enforce. Itkin, Fitting Local Volatility, ch. 6.
"""
