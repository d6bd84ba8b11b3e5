"""A running bound on how far rounding takes the computed forms from the true ones.

Within a step, each node's error is an interval. From step to step an interval would grow even in a stable loop, so
the errors of the state are an ellipsoid: *drift* columns that follow the factors and pass through the layers like
them. By Cauchy-Schwarz, N errors add up to at most sqrt(N) times their root sum of squares, which makes the ellipsoid
a covariance that the loop's own slopes carry along.
"""

from __future__ import annotations

import math

from ... import tolerances
from ..arrays import LANES
from ..lanes import Pointer, absolute_sum, at, clear, dot, fused, inlined, kernel, load, padded, spread, store
from .forms import Forms, entry_of, form_of, tiled
from .program import SOURCE, Code

_UNIT = tolerances.UNIT_ROUNDOFF
_SPARE_OPERATIONS = 6  # beyond a row's products: rounded coefficients, the bias, and a relaxation's slope
_DEFINITE = 1e-12  # added to the scaled covariance, so that its factorisation errs outward


@inlined
def drift_of(code: Code, forms: Forms, form: Pointer) -> float:
    """How far the errors of earlier steps can move a form."""
    drift = 0.0
    for column in range(code.factors + 1, code.factors + 1 + forms.drift):
        drift += abs(form[column])
    return drift


@inlined
def _passed_on(code: Code, forms: Forms, layer: int, source: int, index: int, relative: float) -> float:
    """The error of a layer's product with one node, per unit of the weight."""
    node = code.layers[source].node + index
    if forms.slope[node] == 0:
        return forms.error[node]
    form, place = form_of(forms, source, index), forms.places[source]
    error = forms.error[node] + relative * absolute_sum(form, padded(place.columns))
    # The drift columns of different steps stand for different errors, and must not cancel.
    return error if place.step == forms.places[layer].step else error + 2 * drift_of(code, forms, form)


@kernel
def bound_errors(code: Code, forms: Forms, layer: int) -> None:
    """Set the error of each node of a layer that has just been computed."""
    spec, place = code.layers[layer], forms.places[layer]
    errors, operations = at(forms.error, spec.node), _SPARE_OPERATIONS
    last_term = spec.first_term if spec.kind == SOURCE else spec.last_term  # a source reads no nodes
    place.step = -1
    for number in range(spec.first_term, last_term):
        term = code.terms[number]
        operations += term.size if term.entries < 0 else min(term.size, term.entries)
        place.step = max(place.step, forms.places[term.source].step)
    relative = operations * _UNIT
    for index in range(spec.size):
        size = absolute_sum(form_of(forms, layer, index), padded(place.columns)) if spec.kind == SOURCE else 0.0
        errors[index] = relative * max(size, abs(code.weights[spec.bias + index]))
    for number in range(spec.first_term, last_term):
        term = code.terms[number]
        for position in range(term.entries):
            row, column, weight = entry_of(code, term, position)
            errors[row] += abs(weight) * _passed_on(code, forms, layer, term.source, column, relative)
        for column in range(term.size if term.entries < 0 else 0):
            passed = _passed_on(code, forms, layer, term.source, column, relative)
            weights = at(code.weights, term.weights + column * tiled(spec.size))
            for start in range(0, spec.size if passed != 0 else 0, LANES):  # the surplus lands on later layers
                store(errors, start, fused(abs(load(weights, start)), spread(passed), load(errors, start)))


@kernel
def absorb_errors(code: Code, forms: Forms, layer: int) -> None:
    """Move the errors of a state into its drift columns: the Cholesky factor of the sum of both covariances."""
    spec, width, first = code.layers[layer], padded(forms.drift), code.factors + 1
    errors, size = at(forms.error, spec.node), spec.size
    rows, lower, units = forms.drift_rows, forms.cholesky, forms.drift_units
    clear(rows, size * width)
    clear(lower, size * width)
    for row in range(size):
        form = form_of(forms, layer, row)
        errors[row] *= code.drift_margin
        units[row] = drift_of(code, forms, form) + errors[row] + 1e-300
        for column in range(forms.drift):
            rows[row * width + column], form[first + column] = form[first + column] / units[row], 0.0
        scaled, factor = at(rows, row * width), at(lower, row * width)
        for other in range(row):
            rest = dot(scaled, at(rows, other * width), width) - dot(factor, at(lower, other * width), padded(other))
            factor[other] = rest / lower[other * width + other]
        rest = dot(scaled, scaled, width) + (errors[row] / units[row]) ** 2 - dot(factor, factor, width)
        factor[row] = math.sqrt(max(rest, 0.0) + _DEFINITE)
        for column in range(row + 1):
            form[first + column] = factor[column] * units[row]
        errors[row] = 0.0
    forms.places[layer].step = layer
