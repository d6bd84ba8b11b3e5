"""``nnreach check``."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from ..api.checking import check_certificate
from .common import print_json, say


def run(options: Namespace) -> int:
    outcome = check_certificate(options.certificate, options.problem)
    if options.json:
        print_json(asdict(outcome))
    else:
        for line in outcome.text.split("\n"):
            say(line)
    return 0 if outcome else 1
