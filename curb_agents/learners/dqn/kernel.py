"""The networks' arithmetic on the CPU, compiled: what `networks.py` does in torch on other devices.

For a network this small, torch spends most of an update between its operations. Here each network
is updated whole while it is in the cache, and no number depends on how many others there are.
A network is a row of each layer's weights `[unit, input]` and then its biases. Samples lie along
the last axis.
"""

from typing import NamedTuple

import numpy as np

from curb_jit import jit
from curb_jit.simd import multiply

REAL = np.float32


class Adam(NamedTuple):
    """The constants of one step of Adam, with its corrections for bias folded into the last two."""

    beta_1: float
    beta_2: float
    rate: float
    epsilon: float


class Workspace(NamedTuple):
    """The working of one update, which all networks use in turn.

    Attributes:
        outputs: `[layer, unit, sample]`, as are the loss's `slopes` in them.
        transposed: A layer's inputs with samples first, flat.
        best: Each sample's highest value in its next state.
    """

    outputs: np.ndarray
    slopes: np.ndarray
    transposed: np.ndarray
    best: np.ndarray
    gradient: np.ndarray


@jit
def _layer(network: np.ndarray, sizes: np.ndarray, layer: int) -> tuple[np.ndarray, np.ndarray]:
    start = 0
    for earlier in range(layer):
        start += (sizes[earlier] + 1) * sizes[earlier + 1]
    n_in, n_out = sizes[layer], sizes[layer + 1]
    middle = start + n_out * n_in
    return network[start:middle].reshape(n_out, n_in), network[middle : middle + n_out]


@jit
def _forward(
    network: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
) -> None:
    """Fill `outputs[layer, unit, sample]`."""
    for layer in range(len(sizes) - 1):
        weight, bias = _layer(network, sizes, layer)
        out, floor = outputs[layer, : len(bias)], REAL(0 if layer < len(sizes) - 2 else -np.inf)
        multiply(out, weight, inputs if layer == 0 else outputs[layer - 1, : sizes[layer]])
        for unit in range(len(bias)):
            row, offset = out[unit], bias[unit]
            for sample in range(len(row)):
                row[sample] = max(row[sample] + offset, floor)


@jit
def _transpose(matrix: np.ndarray, flipped: np.ndarray) -> None:
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            flipped[column, row] = matrix[row, column]


@jit
def _backward(network: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, room: Workspace) -> None:
    """From the last layer's `slopes` to the `gradient`."""
    outputs, slopes, transposed, _, gradient = room
    for layer in range(len(sizes) - 2, -1, -1):
        given = inputs if layer == 0 else outputs[layer - 1, : sizes[layer]]
        slope = slopes[layer, : sizes[layer + 1]]
        of_weight, of_bias = _layer(gradient, sizes, layer)
        flipped = transposed[: given.size].reshape(given.shape[1], given.shape[0])
        _transpose(given, flipped)
        multiply(of_weight, slope, flipped)
        for unit in range(len(slope)):
            total = REAL(0)
            for sample in range(slope.shape[1]):
                total += slope[unit, sample]
            of_bias[unit] = total
        if layer:
            earlier = slopes[layer - 1, : sizes[layer]]
            multiply(earlier, _layer(network, sizes, layer)[0].T, slope)
            flat, active = earlier.reshape(-1), given.reshape(-1)
            for k in range(len(flat)):
                flat[k] = flat[k] if active[k] > 0 else REAL(0)


@jit
def _descend(
    weights: np.ndarray, first: np.ndarray, second: np.ndarray, gradient: np.ndarray, adam: Adam
) -> None:
    gain_1, gain_2, keep_2 = REAL(1 - adam.beta_1), REAL(1 - adam.beta_2), REAL(adam.beta_2)
    for k in range(len(gradient)):
        first[k] += gain_1 * (gradient[k] - first[k])
        second[k] = keep_2 * second[k] + gain_2 * gradient[k] * gradient[k]
        weights[k] -= REAL(adam.rate) * first[k] / (np.sqrt(second[k]) + REAL(adam.epsilon))


@jit
def values(
    networks: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
) -> None:
    """Fill `outputs[network, layer, unit, sample]`."""
    for n in range(len(networks)):
        _forward(networks[n], sizes, inputs[n], outputs[n])


@jit
def update(
    state: np.ndarray,
    sizes: np.ndarray,
    room: Workspace,
    batch: np.ndarray,
    discount: float,
    adam: Adam,
) -> None:
    """See `Networks.learn`."""
    width, n_samples = sizes[0], batch.shape[2]
    last, slope, best = room.outputs[-1], room.slopes[-1], room.best
    for n in range(state.shape[1]):
        seen, following = batch[n, :width], batch[n, width : 2 * width]
        _forward(state[1, n], sizes, following, room.outputs)
        best[:] = -np.inf
        for action in range(sizes[-1]):
            for sample in range(n_samples):
                best[sample] = max(best[sample], last[action, sample])
                slope[action, sample] = 0

        _forward(state[0, n], sizes, seen, room.outputs)
        for sample in range(n_samples):
            action, reward, goes_on = int(batch[n, -3, sample]), batch[n, -2], batch[n, -1]
            target = reward[sample] + REAL(discount) * goes_on[sample] * best[sample]
            slope[action, sample] = (last[action, sample] - target) * REAL(2 / n_samples)
        _backward(state[0, n], sizes, seen, room)
        _descend(state[0, n], state[2, n], state[3, n], room.gradient, adam)


@jit
def best_action(values: np.ndarray, ties_go_high: bool) -> int:
    best = 0
    for action in range(1, len(values)):
        if values[action] > values[best] or (ties_go_high and values[action] == values[best]):
            best = action
    return best
