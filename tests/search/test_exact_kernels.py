"""Listing and deciding on awkward shapes, against each other and against simulation."""

import numpy as np
from hypothesis import given
from support import cube, points_in, random_network, seeds, simulate, within

import nnreach as nr
from nnreach import goal, reach


@given(seed=seeds)
def test_the_kernels_agree_at_any_width(seed):
    random = np.random.default_rng(seed)
    n, m, hidden = random.choice([1, 3, 7, 8, 9]), random.integers(1, 4), random.integers(1, 11, 2)
    plant = nr.plants.LTI(random.normal(size=(n, n)) / n, random.normal(size=(n, m)))
    net, start = random_network(seed, [n, *hidden, m]), cube(0.3 / n, n)
    R = reach.stacked(plant, net, start, 3, disturbance=cube(1e-4, n) if seed % 2 else None)
    box = R.at(3).bounds()
    assert within(simulate(plant, net, points_in(start, 50), 3)[:, 3], box).all()
    assert len(R.leaves()) >= 1
    assert R.at(3).leaves()[0].bounds().upper[0] <= box.upper[0] + 1e-8
    assert goal.avoids(R, nr.Box(box.upper + 1e-3, box.upper + 1), (3, 3), method="search")
    assert nr.check_certificate(
        goal.reached(R, nr.Box(box.lower - 1e-3, box.upper + 1e-3), method="search").certificate()
    )
