"""The design-review report: one offline page."""

from __future__ import annotations

import base64
import datetime
import importlib.metadata
import platform
import shlex
import warnings
from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np

from ..certificates import checker, graph_statement
from ..certificates.certificate import Certificate
from ..certificates.graph_checker.proofs import VERSIONS
from ..errors import CertificateError, InputError, UndecidedError
from ..model.networks import ReluNetwork
from ..plants import LTI, names_of
from ..support.files import PathLike, as_path, read_bytes, write_atomically
from ..support.printable import printable
from ..support.version import __version__
from ..verification.bounding import bounds_for
from ..verification.outcome import Verdict
from ..verification.requirement import Requirement
from ..verification.specification import Specification, loop_of
from . import figures, text

_BOUNDS_SECONDS = 10.0
_MOST_COLUMNS = 10
_MOST_ROWS = 60


def write_report(
    problem: Specification, results: Mapping[str, Verdict], path: PathLike, certificate: PathLike | None
) -> None:
    if list(results) != [requirement.name for requirement in problem.requirements]:
        raise InputError("results must be what this problem's verify() returned")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nnreach"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    evidence = None if certificate is None else _evidence(problem, results, certificate)
    verdicts = [result.verdict for result in results.values()]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text has the names in full
        page = environment.get_template("report.html").render(
            problem=problem,
            counts={verdict: verdicts.count(verdict) for verdict in ("holds", "violated", "unknown")},
            rows=[_row(problem, requirement, results[requirement.name]) for requirement in problem.requirements],
            sets={key: _described(problem, getattr(problem, key)) for key in ("initial", "disturbance", "noise")},
            matrices={key: _matrix(getattr(problem.plant, key)) for key in "ABc" if hasattr(problem.plant, key)},
            wiring=[] if _is_plain(problem) else text.wiring(problem),
            overview=_overview(problem),
            sampled=text.coverage(problem),
            evidence=evidence,
            uncertifiable=_why_uncertifiable(problem),
            versions={"nnreach": __version__, "Python": platform.python_version()}
            | {name: importlib.metadata.version(name) for name in ("numpy", "numba", "cvxpy", "highspy")},
            verify_command=shlex.join(["nnreach", "verify", str(problem.path)]),
            date=datetime.date.today().isoformat(),
        )
    write_atomically(path, page.encode())


def _evidence(problem: Specification, results: Mapping[str, Verdict], path: PathLike) -> dict[str, Any]:
    certificate = Certificate(read_bytes(as_path(path), checker.MOST_BYTES))
    try:
        document = checker.parse(certificate.data, VERSIONS)
        differing = graph_statement.differences(document, loop_of(problem), problem.requirements)
        agrees = all(
            entry["verdict"] in ("uncertified", results[entry["name"]].verdict) for entry in document["requirements"]
        )
    except (checker.Unreadable, *checker.MALFORMED) as error:
        raise InputError(f"{path} is not a certificate of this problem ({error})") from None
    if differing or not agrees:
        raise InputError(
            f"{path} is not a certificate of this problem: it differs in {', '.join(differing) or 'its verdicts'}"
        )
    command = shlex.join(["nnreach", "check", str(path), "--problem", str(problem.path)])
    return {"path": str(path), "sha256": certificate.sha256, "uncertified": certificate.uncertified, "command": command}


def _why_uncertifiable(problem: Specification) -> str:
    try:
        graph_statement.system(loop_of(problem))
    except CertificateError as error:
        return str(error)
    return ""


def _is_plain(problem: Specification) -> bool:
    """Whether matrices and a ReLU network are all there is to the loop."""
    return (
        isinstance(problem.plant, LTI)
        and isinstance(problem.controller, ReluNetwork)
        and not any(names_of(problem.plant)[2:])
    )


def _image(figure: Any) -> str:
    return base64.b64encode(figures.rendered(figure)).decode()


def _overview(problem: Specification) -> str | None:
    try:
        loop = loop_of(problem)
        bounds, enclosed = bounds_for(loop, problem.steps, _BOUNDS_SECONDS if loop.step.obstacle is None else None)
    except UndecidedError:
        return None
    return _image(figures.overview(problem, bounds, enclosed)) if enclosed or bounds.is_bounded() else None


def _described(problem: Specification, regions: Any) -> str | None:
    return None if regions is None else text.region(regions, problem.names, problem.units)


def _matrix(values: Any) -> list[list[str]] | None:
    rows = values.reshape(len(values), -1)
    return [[f"{value:.6g}" for value in row] for row in rows] if max(rows.shape) <= _MOST_COLUMNS else None


def _row(problem: Specification, requirement: Requirement, result: Verdict) -> dict[str, Any]:
    return {
        "name": requirement.name,
        "demand": text.demand(requirement),
        "region": requirement.condition or _described(problem, requirement.regions),
        "result": result,
        "margin": text.margin(result),
        "remark": text.remark(result, requirement),
        "invariant": result.invariant and text.invariant_box(result.invariant.set, problem),
        "example": result.counterexample and _example(problem, requirement, result),
    }


def _example(problem: Specification, requirement: Requirement, result: Verdict) -> dict[str, Any]:
    example = result.counterexample
    assert example is not None
    columns = dict(enumerate(zip(problem.labels, example.states.T, strict=True)))
    shown = [columns[index] for index in sorted(figures.limited_first([requirement], problem)[:_MOST_COLUMNS])]
    for letter, values in (("u", example.inputs), ("w", example.disturbances), ("v", example.noise)):
        for index, column in enumerate(() if values is None else values.T[:_MOST_COLUMNS]):
            shown.append((names_of(problem.plant).inputs[index] if letter == "u" else f"{letter}{index + 1}", column))
    shown += example.varying.items()
    steps = np.arange(len(example.states))
    if len(steps) > _MOST_ROWS:  # the start, and the stretch around the failure
        steps = steps[(steps < _MOST_ROWS // 2) | (np.abs(steps - (example.step or steps[-1])) < _MOST_ROWS // 4)]
    return {
        "image": _image(figures.violation(problem, requirement, example)),
        "step": example.step,
        "parameters": "".join(f", with {name} = {value!r}" for name, value in example.parameters.items()),
        "header": [name for name, _ in shown],
        "rows": [
            (step, [f"{values[step]:.6g}" if step < len(values) else "" for _, values in shown])
            for step in steps.tolist()
        ],
        "start": ", ".join(map(repr, example.states[0, : 2 * _MOST_COLUMNS].tolist())),
        "abridged": len(steps) < len(example.states) or problem.plant.n > _MOST_COLUMNS,
    }
