"""Expressions mean what Python's do, are never run, and fail only with clear errors."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nnreach as nr

TOKENS = """x u pi 1 0 .5 1e308 1e999 1e-400 2j 0x10 + - * / ** ^ // % ( ) ( ) [ ] , . : < <= == != if else and or
    not in
    is lambda sin sqrt log min clip argmax atan2 pow 'a' True None _ = := @ ~ é \\ # ; await yield *x"""


def plant(text):
    return nr.plants.Nonlinear({"x": text}, ["x"], ["u"], {"length": 2})


def image(text, x):
    R = nr.reach.stacked(plant(text), nr.ReluNetwork([[[0]]], [[0.5]]), nr.Box(x, x), 1)
    return R.at(1).bounds().center[0]


@settings(max_examples=40 * settings().max_examples)
@given(st.lists(st.sampled_from([*TOKENS.split(), "\n", "\0"]), max_size=9).map(" ".join) | st.text(max_size=12))
def test_any_text_parses_or_is_refused(text):
    with contextlib.suppress(nr.InputError):
        assert nr.reach.stacked(plant(text), nr.ReluNetwork([[[0]]], [[0]]), nr.Box(0, 1), 1).dim == 2


@pytest.mark.parametrize(
    "text",
    ["-x**2", "2**-x", "x/length/4", "2**x**2", "x - u - 1", "1 if 0 < x < 1 else 2 if x > 2 else 3", "abs(u - x)"],
)
def test_the_meaning_is_pythons(text):
    assert image(text, 1.5) == pytest.approx(eval(text, {"x": 1.5, "u": 0.5, "length": 2}), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x / lenght", "length"),
        ("sine(x)", "sin"),
        ("x ^ 2", r"\*\*"),
        ("__import__('os').getcwd()", "x"),
        ("sin(" * 150 + "x" + ")" * 150, "100"),
        ("x + " * 5000 + "x", "10,000"),
        ("-" * 9000 + "x", "100"),
    ],
    ids=lambda text: text[:12],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(nr.InputError, match=message):
        image(text, 1)
