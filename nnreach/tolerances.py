"""Every numerical tolerance. Each is relative to the size of the quantity that it guards."""

VERDICT = 1e-9
"""A slack below this share of its inequality's terms is too close to call."""

CANCELLATION = 1e-14
"""Added to the above, per unit of the terms that cancel inside one network evaluation."""

GROWTH = 1e-13
"""Taken off each proved slack, per unit of its slope: an unstable loop amplifies rounding."""

TIE = 1e-3
"""Branches within this share of the verdict tolerance of the best value cannot improve on it."""

ROUNDING = 1e-15
"""A neuron that crosses zero by less than this does so by rounding alone."""

FLAT_NEURON = 1e-4
"""A proof states the slope of a neuron that stays this near zero, or rounding would choose the checker's."""

SPLIT = 1e-12
"""A thinner side of a neuron is not split off in a proof. It is enclosed, never dropped."""

SLIVER = 1e-11
"""A thinner side of a neuron is not listed as a piece of its own."""

SIMPLEX_FEASIBILITY = 2e-14
"""How far a point may lie beyond a unit row in the compiled simplex."""

SIMPLEX_PIVOT = 1e-12
"""The smallest pivot of the compiled simplex."""

EMPTY = 1e-13
"""A region is empty only where its unit rows contradict each other by more than this."""

SOLVER_FEASIBILITY = 1e-9
"""The feasibility and integrality tolerance that external solvers are asked for."""

SOLVER_VERDICT = 1e-6
"""A slack from an external solver below this share of its terms is too close to call."""

FLAT = 1e-9
"""A convex piece that is thinner than this in some direction counts as flat."""
