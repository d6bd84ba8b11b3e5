import json

import numpy as np
import pytest
import zonoopt
from scipy import sparse
from scipy.io import savemat
from support import assert_same_box, cube, random_network, random_set

import nnreach as nr

SETS = [*map(random_set, range(6)), random_network(0, [2, 3, 1]).graph(cube(1)), nr.HybridZonotope(None, None, [1, 2])]


def dense(Z):
    return [part.toarray() if sparse.issparse(part) else part for part in (Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b)]


@pytest.mark.parametrize("ending", [".npz", ".mat", ".json"])
@pytest.mark.parametrize("Z", SETS)
def test_round_trip_bit_for_bit(tmp_path, ending, Z):
    Z.save(tmp_path / f"set{ending}")
    for loaded, original in zip(dense(nr.load_set(tmp_path / f"set{ending}")), dense(Z), strict=True):
        np.testing.assert_array_equal(loaded, original)


@pytest.mark.parametrize("zero_one", [False, True])
@pytest.mark.parametrize("Z", SETS[:-1])
def test_round_trip_through_zonoopt(tmp_path, Z, zero_one):
    Z.save(tmp_path / "ours.json")
    theirs = zonoopt.from_json(str(tmp_path / "ours.json"))
    if zero_one:
        theirs.convert_form()
    zonoopt.to_json(theirs, str(tmp_path / "theirs.json"))
    assert json.loads((tmp_path / "theirs.json").read_text())["zero_one_form"] is zero_one
    for loaded, original in zip(dense(nr.load_set(tmp_path / "theirs.json")), dense(Z), strict=True):
        np.testing.assert_allclose(loaded, original, atol=1e-12)


def test_zonolab_zonotopes_and_empty_blocks(tmp_path):
    savemat(tmp_path / "z.mat", {"G": np.eye(2), "c": [[0], [0]]})
    savemat(tmp_path / "h.mat", {"Z": {"Gc": np.eye(2), "Gb": [], "c": [[0], [0]], "Ac": [], "Ab": [], "b": []}})
    for name in ("z.mat", "h.mat"):
        assert_same_box(nr.load_set(tmp_path / name).bounds(), cube(1))


@pytest.mark.parametrize("ending", [".npz", ".mat", ".json"])
def test_damaged_files(tmp_path, ending):
    path = tmp_path / f"set{ending}"
    SETS[0].save(path)
    for data in (path.read_bytes()[:-40], b"", b"[1, 2]"):
        path.write_bytes(data)
        with pytest.raises(nr.FormatError, match=path.name):
            nr.load_set(path)


def test_a_later_version_is_refused(tmp_path):
    SETS[0].save(tmp_path / "set.npz")
    np.savez(tmp_path / "later.npz", **dict(np.load(tmp_path / "set.npz")) | {"format_version": 2})
    with pytest.raises(nr.FormatError, match="version is 2"):
        nr.load_set(tmp_path / "later.npz")
