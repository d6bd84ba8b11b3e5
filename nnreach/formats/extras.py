"""What else a file holds, beside the numbers that are used. It must be harmless, or the file is refused."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import AssumptionWarning, FormatError

# Words in the name of a record of the training, and in the name of something that changes what is computed.
_RECORDS = re.compile(
    r"loss|epoch|optim|schedul|^opt|^lr|_lr$|learning_?rate|accura|^acc$|_acc$|metric|history|score|reward|^best"
    r"|step|iter|seed|rng|random|version|^date|_date|^time|_time|author|note|comment|descri|name|title|^mse|rmse|^mae"
    r"|^number_?of|^num_|^n_|size|^domain$|^callbacks$|^loops$|^amp|grad_?scal|weight_decay|momentum"
)
_MEANING = re.compile(
    r"mean|std|scal|offset|norm|gain|shift|bias|clip|limit|bound|range|(^|_|[a-z])(min|max)($|_|[a-z]?$)|^(min|max)"
    r"|activ|act_|delay|sigma|(^|_)(mu|var|low|high|rms)($|_)|slope|squash|saturat"
)


def assume(what: str) -> None:
    warnings.warn(f"assumed that {what}", AssumptionWarning, stacklevel=2)


def _leaves(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, str, Any]]:
    """Each entry with its whole name and its own, but for what stands under the name of a record."""
    own = name.rpartition(".")[2].lower()
    is_record = _RECORDS.search(own) and not (isinstance(value, str) and re.search("activ", own))
    if is_record and (not _MEANING.search(own) or re.search("loss|epoch|reward|step|grad|lr|decay|iter|score", own)):
        return
    if isinstance(value, Mapping) and depth < 8 and not _MEANING.search(own):
        for key, item in value.items():
            yield from _leaves(f"{name}.{key}", item, depth + 1)
    elif value is not None:
        yield name, own, value


def require_harmless(extras: Mapping[Any, Any], activations: Any = None) -> None:
    """Refuse what may change the network's meaning, and say so where a name does not tell.

    An entry that only repeats the ``activations`` in use is harmless.
    """
    unclear = []
    for name, own, value in (leaf for key, item in extras.items() for leaf in _leaves(str(key), item)):
        if isinstance(value, str) and ("act" not in own or value.lower() == str(activations).lower()):
            continue
        if _MEANING.search(own) or (isinstance(value, str) and re.search(r"(^|_)act", own)):
            raise FormatError(
                f"it holds {name!r} beside the weights, which may change what the network computes. Export the whole "
                "model to ONNX; or save the weights alone, and state any scaling with C, d and limits"
            )
        if np.size(np.asarray(value, object)) and not isinstance(value, str):
            unclear.append(name)
    if unclear:
        names = ", ".join(map(repr, unclear[:6])) + ", ..." * (len(unclear) > 6)
        assume(f"the file's other entries ({names}) are no part of the network")


def chosen_output(names: Sequence[str], output: int | str | None) -> int:
    """The index of the output that is meant."""
    if output is None and len(names) == 1:
        return 0
    if isinstance(output, str) and output in names:
        return list(names).index(output)
    if isinstance(output, int | np.integer) and not isinstance(output, bool) and 0 <= output < len(names):
        return int(output)
    listed = ", ".join(f"{number} {name!r}" for number, name in enumerate(names))
    wrong = "" if output is None else f", but not {output!r}"
    raise FormatError(f"it has the outputs {listed}{wrong}; choose one with output=, by its number or its name")
