"""Section V-A of the paper: the facets of a network that fits cos(x1) + sin(x2). Writes results/surface.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import nnreach as nr
from nnreach import plot

axis = np.linspace(-5, 5, 20)
xs = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
ys = np.cos(xs[:, 0]) + np.sin(xs[:, 1])
net = nr.train(xs, ys, hidden=[20, 10, 10], seed=0, epochs=2000, restarts=3)
print(f"Trained {net} on {len(xs)} points; root-mean-square error {np.sqrt(np.mean((net(xs)[:, 0] - ys) ** 2)):.3f}")

F = net.graph(nr.Box([-5, -5], [5, 5]))
box = F.bounds()
print(f"{F} has {len(F.leaves())} facets (paper, with the authors' own weights: 829)")
print(f"Exact output range: {box.lower[2]:.4f} to {box.upper[2]:.4f}")

figure = plt.figure(figsize=(11, 4.5), layout="constrained")
plot.surface(F, ax=figure.add_subplot(121, projection="3d", title="From the side"))
plot.surface(F, ax=figure.add_subplot(122, aspect="equal", title="From above"), from_above=True)
Path("results").mkdir(exist_ok=True)
figure.savefig("results/surface.png", dpi=110)
