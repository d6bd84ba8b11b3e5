"""Computation graphs: the one form of equations, networks and the step of a loop."""
