"""Estimating equations and their influence functions, on arrays alone.

Shapes end in (points, patients): a patient is a few weighted rows, one for each support point of the
outcomes. An array that is the same at every point has one point, and broadcasts.
"""
