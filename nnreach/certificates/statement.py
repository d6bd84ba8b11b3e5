"""The claim of a certificate: the system and the requirements, bit for bit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._loop import Loop
from .._requirement import Requirement
from ..errors import CertificateError
from ..networks.network import ReluNetwork
from ..sets.hybrid import HybridZonotope
from ..sets.recipe import Bare, Free, Recipe, Union
from ..sets.regions import Box, Polytope, Region, enclosing_box


def members(source: HybridZonotope) -> list[Recipe]:
    block = source._recipe.only_block
    return list(block.members) if isinstance(block, Union) else [source._recipe]


def generators_of(block: Bare) -> Any:
    generators = block.matrices.Gc.toarray()
    return generators[:, generators.any(axis=0)]


def inequalities(region: Region) -> dict[str, Any]:
    return {"H": region.H.tolist(), "h": region.h.tolist()}


def enclosed(polytope: Polytope) -> dict[str, Any]:
    """A polytope with a box around it, and the multipliers that show each of the box's faces to be beyond it."""
    from ..search.polytope import maximise_each

    box = enclosing_box(polytope, "a polytope")
    rows, sides = polytope.H * box.radius, polytope.h - polytope.H @ box.center
    multipliers = maximise_each(rows, sides, np.kron(np.eye(box.dim), [[-1.0], [1.0]]))[2]
    sizes = np.abs(rows).sum(axis=1) + np.abs(sides)
    multipliers *= box.radius.repeat(2)[:, None] / np.where(sizes > 0, sizes, 1)
    enclosure = {"lower": box.lower.tolist(), "upper": box.upper.tolist(), "multipliers": multipliers.tolist()}
    return inequalities(polytope) | {"enclosure": enclosure}


def _source(recipe: Recipe, name: str) -> dict[str, Any]:
    block = recipe.only_block
    if isinstance(block, Free) and isinstance(block.region, Box):
        return {"lower": block.box.lower.tolist(), "upper": block.box.upper.tolist()}
    if isinstance(block, Free) and isinstance(block.region, Polytope):
        return enclosed(block.region)
    if isinstance(block, Bare) and not any(block.matrices.sizes[1:]):
        generators = generators_of(block)
        ones = np.ones(generators.shape[1])
        return {
            "lower": (-ones).tolist(),
            "upper": ones.tolist(),
            "G": generators.tolist(),
            "c": block.matrices.c.tolist(),
        }
    raise CertificateError(f"{name} must be given as a box, a polytope or a zonotope to be certified")


def system(loop: Loop) -> dict[str, Any]:
    if not isinstance(loop.controller, ReluNetwork):
        raise CertificateError("a controller that is known only by the matrices of its graph cannot be certified")
    return {
        "plant": loop.plant and {key: getattr(loop.plant, key).tolist() for key in "ABc"},
        "network": [{"W": W.tolist(), "b": b.tolist(), "relu": relu} for W, b, relu in loop.controller._stages],
        "initial": [_source(member, "each member of the initial set") for member in members(loop.initial)],
        "disturbance": loop.disturbance and _source(loop.disturbance._recipe, "the disturbance"),
        "noise": loop.noise and _source(loop.noise._recipe, "the noise"),
    }


def requirement(stated: Requirement) -> dict[str, Any]:
    return {
        "name": stated.name,
        "kind": stated.kind,
        "regions": [inequalities(region) for region in stated.regions],
        "first": stated.first,
        "last": None if stated.last == math.inf else int(stated.last),
    }


def _without_evidence(value: Any) -> Any:
    if isinstance(value, dict):
        evidence = ("enclosure", "verdict", "proof", "counterexample", "reason")
        return {key: _without_evidence(item) for key, item in value.items() if key not in evidence}
    return (
        [_without_evidence(item) for item in value]
        if isinstance(value, list) and value and isinstance(value[0], dict)
        else value
    )


def differences(document: Any, loop: Loop, requirements: tuple[Requirement, ...]) -> list[str]:
    """The parts of a problem that a certificate, which the checker has accepted, states otherwise."""
    stated, wanted = _without_evidence(document["system"]), _without_evidence(system(loop))
    names = {"network": "controller", "initial": "initial set"}
    found = [f"the {names.get(key, key)}" for key in wanted if stated[key] != wanted[key]]
    claims, own = _without_evidence(document["requirements"]), [requirement(each) for each in requirements]
    found += [f"the requirement {each['name']!r}" for each in own if each not in claims]
    return found or [f"the further requirement {each['name']!r}" for each in claims if each not in own]
