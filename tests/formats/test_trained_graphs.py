"""Smooth and branched models as their own frameworks save them. Each skips where its framework is absent."""

import os

import numpy as np
import pytest
from scipy.io import savemat

import nnreach as nr

X = np.random.default_rng(0).uniform(-2, 2, (30, 3)).astype(np.float32)


def assert_computes(net, expected, points=X):
    np.testing.assert_allclose(net(points), np.reshape(expected, (len(points), -1)), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["Tanh", "Sigmoid", "ELU", "SELU", "SiLU", "GELU", "Softplus", "Softsign", "Mish"])
def test_smooth_torch_modules(tmp_path, name):
    torch = pytest.importorskip("torch")
    nn = torch.nn
    model = nn.Sequential(nn.Linear(3, 5), nn.LayerNorm(5), getattr(nn, name)(), nn.Linear(5, 2)).eval()
    torch.onnx.export(model, (torch.zeros(1, 3),), tmp_path / "m.onnx", dynamo=False)
    for source in (model, tmp_path / "m.onnx"):
        assert_computes(nr.load_network(source), model(torch.from_numpy(X)).detach())


@pytest.mark.parametrize("ending", ["keras", "h5"])
def test_a_keras_graph(tmp_path, ending):
    os.environ.setdefault("KERAS_BACKEND", "torch")
    keras = pytest.importorskip("keras")
    layers, x = keras.layers, keras.Input((3,))
    shared, inner = layers.Dense(3, "tanh"), keras.Sequential([keras.Input((3,)), layers.Dense(3, "silu")])
    skipped = layers.Add()([x, layers.PReLU(keras.initializers.Constant(0.2))(shared(x))])
    joined = layers.Concatenate()([shared(skipped), layers.LayerNormalization()(inner(skipped))])
    y = layers.Normalization(mean=[1, 2], variance=[4, 9], invert=True)(layers.Dense(2)(joined))
    model = keras.Model(x, 2 * keras.ops.tanh(y / 5) if ending == "keras" else y)
    model.save(tmp_path / f"m.{ending}")
    assert_computes(nr.load_network(tmp_path / f"m.{ending}"), model.predict(X, verbose=0))


@pytest.mark.parametrize("algorithm", ["PPO", "A2C", "TRPO", "SAC", "TD3", "DDPG", "TQC", "DQN"])
def test_stable_baselines_agents(tmp_path, algorithm):
    library = pytest.importorskip("sb3_contrib" if algorithm in ("TRPO", "TQC") else "stable_baselines3")
    agent = getattr(library, algorithm)("MlpPolicy", "CartPole-v1" if algorithm == "DQN" else "Pendulum-v1", seed=0)
    for weights in agent.policy.parameters():
        weights.data *= 8 if algorithm in ("PPO", "A2C", "TRPO") else 1.5  # so that some actions saturate
    agent.save(tmp_path / "agent.zip")
    points = np.resize(X, (20, *agent.observation_space.shape))
    assert_computes(nr.load_network(tmp_path / "agent.zip"), agent.predict(points, deterministic=True)[0], points)


def test_a_traced_function_stays_exact():
    net = nr.ReluNetwork([[[1, 2, 0], [0, -1, 1]], [[1, -1]]], [[0.5, 0], [0.1]])
    centred = nr.Network(lambda x: np.maximum(net(x) - net(np.zeros(3)), x[:1]), 3)
    assert centred.piecewise_linear
    assert_computes(centred, np.maximum(net(X) - 0.6, X[:, :1]))


def test_a_matlab_fitting_network(tmp_path):
    first, second = np.array([[1.0, -2, 0.5], [0.3, 0, 1]]), np.array([[2.0, -1]])
    inputs, outputs = (
        {"xoffset": [-2.0, 0, 1], "gain": [0.5, 2, 1], "ymin": -1.0},
        {"xmin": 10.0, "xmax": 30.0, "ymin": -1.0, "ymax": 1.0},
    )
    layers = {"IW1_1": first, "b1": [[0.1], [0.2]], "LW2_1": second, "b2": 0.3}
    savemat(tmp_path / "m.mat", layers | {"x1_step1": inputs, "y1_step1": outputs})
    inner = np.tanh(((X - inputs["xoffset"]) * inputs["gain"] - 1) @ first.T + [0.1, 0.2]) @ second.T + 0.3
    assert_computes(nr.load_network(tmp_path / "m.mat", "tansig"), 20 + 10 * inner)
