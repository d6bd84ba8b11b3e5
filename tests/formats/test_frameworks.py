"""Models as scikit-learn, PyTorch and Keras make them. The last two are no dependencies, so their tests may skip."""

import numpy as np
import pytest
from skl2onnx import to_onnx
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import nnreach as nr

pytestmark = pytest.mark.filterwarnings("ignore")
X = 4 * np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32)


def assert_computes(net, expected):
    np.testing.assert_allclose(net(X), np.reshape(expected, (len(X), -1)), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("outputs", [0, slice(2)])
def test_scikit_learn_and_its_onnx(tmp_path, scaled, outputs):
    model = MLPRegressor(hidden_layer_sizes=(6, 4), max_iter=5, random_state=0)
    model = (make_pipeline(StandardScaler(), model) if scaled else model).fit(X, X[:, outputs] ** 2)
    (tmp_path / "m.onnx").write_bytes(to_onnx(model, X[:1]).SerializeToString())
    for source in (model, tmp_path / "m.onnx"):
        assert_computes(nr.load_network(source), model.predict(X))


@pytest.mark.parametrize("activation", ["tanh", "logistic"])
def test_smooth_scikit_learn_models(activation):
    model = MLPRegressor(activation=activation, max_iter=1).fit(X, X[:, :2])
    assert_computes(nr.load_network(model), model.predict(X))


def test_a_classifier_is_refused():
    with pytest.raises(nr.FormatError, match="logistic"):
        nr.load_network(MLPClassifier(max_iter=1).fit(X, X[:, 0] > 0))


@pytest.fixture
def torch():
    module = pytest.importorskip("torch")
    module.manual_seed(0)
    return module


def run(torch, model):
    return model(torch.from_numpy(X)).detach().numpy()


@pytest.fixture
def mixed(torch):
    nn = torch.nn
    first = nn.Sequential(nn.Flatten(), nn.Linear(3, 6), nn.BatchNorm1d(6), nn.LeakyReLU(0.1), nn.Dropout())
    middle = (nn.Linear(6, 5, bias=False), nn.ReLU6(), nn.Linear(5, 5), nn.PReLU(5), nn.Linear(5, 4), nn.ReLU())
    model = nn.Sequential(first, *middle, nn.Linear(4, 2), nn.Hardtanh(-0.3, 0.4))
    run(torch, model)  # gives the normalisation its statistics
    return model.eval()


def test_a_torch_sequential(torch, mixed):
    assert_computes(nr.load_network(mixed), run(torch, mixed))
    with pytest.raises(nr.FormatError, match="eval"):
        nr.load_network(mixed.train())
    with pytest.raises(nr.FormatError, match="GRU"):
        nr.load_network(torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.GRU(2, 2)))


@pytest.mark.parametrize("batch", [1, 7, None])
@pytest.mark.parametrize("dynamo", [False, True])
def test_both_torch_exporters(tmp_path, torch, mixed, dynamo, batch):
    if dynamo:
        pytest.importorskip("onnxscript")
    axes = {} if batch else {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}}
    torch.onnx.export(mixed, (torch.zeros(batch or 2, 3),), tmp_path / "m.onnx", dynamo=dynamo, **axes)
    assert_computes(nr.load_network(tmp_path / "m.onnx"), run(torch, mixed))


def test_torch_state_dicts(tmp_path, torch):
    from safetensors.torch import save_file

    nn = torch.nn
    model = nn.Sequential(*[layer for _ in range(6) for layer in (nn.Linear(3, 3), nn.LeakyReLU(0.5))][:-1])
    torch.save(model.state_dict(), tmp_path / "m.pt")
    torch.save({"epoch": 3, "state_dict": model.state_dict()}, tmp_path / "checkpoint.pth")
    save_file(model.state_dict(), tmp_path / "m.safetensors")
    for source in (model.state_dict(), *tmp_path.iterdir()):
        assert_computes(nr.load_network(source, "leaky_relu(0.5)"), run(torch, model))
    torch.save(model, tmp_path / "whole.pt")
    with pytest.raises(nr.FormatError, match="never loaded"):
        nr.load_network(tmp_path / "whole.pt", "relu")


@pytest.mark.parametrize("functional", [False, True])
def test_keras(tmp_path, torch, monkeypatch, functional):
    monkeypatch.setenv("KERAS_BACKEND", "torch")
    keras = pytest.importorskip("keras")
    layers = keras.layers
    chain = [layers.Normalization(mean=[1, 2, 3], variance=[2, 3, 4]), layers.Dense(5, "relu", name="z")]
    chain += [layers.BatchNormalization(), layers.Dense(5, use_bias=False, name="a"), layers.LeakyReLU(0.1)]
    chain += [layers.Dropout(0.2), layers.Dense(5, "leaky_relu"), layers.Dense(2), layers.ReLU(max_value=0.7)]
    model = keras.Sequential([keras.Input((3,)), *chain])
    model = keras.Model(model.inputs[0], model.outputs[0]) if functional else model
    random = np.random.default_rng(0)
    model.set_weights([random.normal(size=w.shape) ** (1 + (w.ndim == 1)) for w in model.get_weights()])
    model.save(tmp_path / "m.keras")
    model.save(tmp_path / "whole.h5")
    model.save_weights(tmp_path / "m.weights.h5")
    (tmp_path / "m.json").write_text(model.to_json())
    for name in ("m.keras", "whole.h5", "m.weights.h5"):
        assert_computes(nr.load_network(tmp_path / name), model.predict(X, verbose=0))
