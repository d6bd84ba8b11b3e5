import pickle
import zipfile
from pathlib import Path

import h5py
import network_files
import numpy as np
import pytest
from network_files import WRITERS
from support import cube, forward, points_in, random_network

import nnreach as nr
from nnreach import limits

NET, X = random_network(0, [3, 4, 4, 2]), points_in(cube(3, 3), 30)


def stated(name):
    return ["relu"] * name.endswith((".pt", ".safetensors"))


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_network(tmp_path, name):
    WRITERS[name](NET, tmp_path / name)
    np.testing.assert_allclose(nr.load_network(tmp_path / name, *stated(name))(X), forward(NET, X), atol=1e-12)


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_give_one_message(tmp_path, cli, name):
    path = tmp_path / name
    WRITERS[name](NET, path)
    whole, other = path.read_bytes(), zipfile.ZipFile(tmp_path / "other.zip", "w")
    other.close()
    cuts = [whole[: len(whole) * share // 20] for share in range(20)]
    for data in (*cuts, b"<html>Not found</html>", bytes(range(256)) * 4, (tmp_path / "other.zip").read_bytes()):
        path.write_bytes(data)
        status, output, errors = cli("info", path, *(["--activations", "relu"] if stated(name) else []))
        assert (status, output, errors.count("\n")) == (2, "", 1)
        assert name in errors


def test_nnet_clips_and_normalises(tmp_path):
    lower, upper, means, ranges = scaling = [-1, -2, -1], [1, 2, 0], [0.1, 0.2, 0.3, 5], [2, 3, 4, 10]
    network_files.nnet(NET, tmp_path / "m.nnet", scaling)
    expected = forward(NET, (X.clip(lower, upper) - means[:3]) / ranges[:3]) * 10 + 5
    np.testing.assert_allclose(nr.load_network(tmp_path / "m.nnet")(X), expected, atol=1e-12)


@pytest.mark.parametrize(("name", "activation"), [("m.mat", "radbas"), ("m.h5", "sparsemax")])
def test_other_activations_are_refused_by_name(tmp_path, name, activation):
    WRITERS[name](NET, tmp_path / name, activation)
    with pytest.raises(nr.FormatError, match=activation):
        nr.load_network(tmp_path / name)


def test_a_state_dict_needs_its_activations_and_a_clear_order(tmp_path):
    tensors = network_files.state_dict(NET)
    with pytest.raises(nr.FormatError, match="activations"):
        nr.load_network(tensors)
    with pytest.raises(nr.FormatError, match="norm.running_mean"):
        nr.load_network(tensors | {"norm.running_mean": np.zeros(4)}, "relu")
    network_files.save_file({"up.weight": np.eye(2), "down.weight": -np.eye(2)}, tmp_path / "m.safetensors")
    with pytest.raises(nr.FormatError, match="layers="):
        nr.load_network(tmp_path / "m.safetensors", "relu")
    assert nr.load_network(tmp_path / "m.safetensors", "relu", layers=["up", "down"])([1, 2]).tolist() == [-1, -2]


def test_pickled_content_is_never_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.savez(tmp_path / "m.npz", W0=np.array([Payload()]), b0=[0])
    (tmp_path / "bare.pt").write_bytes(pickle.dumps(Payload()))
    with zipfile.ZipFile(tmp_path / "m.pt", "w") as archive:
        archive.writestr("m/data.pkl", pickle.dumps(Payload()))
    for name in ("m.npz", "bare.pt", "m.pt"):
        with pytest.raises(nr.FormatError, match="never loaded"):
            nr.load_network(tmp_path / name, "relu")
    assert not (tmp_path / "ran").exists()


def test_size_limits(tmp_path):
    with (tmp_path / "large.onnx").open("wb") as stream:
        stream.truncate(limits.FILE_BYTES + 1)
    with h5py.File(tmp_path / "hollow.h5", "w") as file:
        file.create_dataset("W", (2**20, 2**20), float, chunks=True)
    with zipfile.ZipFile(tmp_path / "hollow.npz", "w") as archive, archive.open("W0.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (2**40,)})
    for path in tmp_path.iterdir():
        with pytest.raises(nr.LimitError, match="beyond the limit"):
            nr.load_network(path)
    with pytest.raises(nr.LimitError, match="neurons"):
        random_network(0, [1, limits.NEURONS + 1, 1])


def test_links_to_other_files_are_not_followed(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["model_weights"] = h5py.ExternalLink("other.h5", "/")
    with pytest.raises(nr.FormatError, match="another file"):
        nr.load_network(tmp_path / "m.h5")


def test_our_archives_carry_a_version(tmp_path):
    NET.save(tmp_path / "m.npz")
    arrays = dict(np.load(tmp_path / "m.npz"))
    assert arrays["format_version"] == 1
    np.savez(tmp_path / "m.npz", **arrays | {"format_version": 2})
    with pytest.raises(nr.FormatError, match="version is 2"):
        nr.load_network(tmp_path / "m.npz")
