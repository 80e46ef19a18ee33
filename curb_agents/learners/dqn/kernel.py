"""The networks' arithmetic on the CPU, compiled: what `networks.py` does in torch on other devices.

For a network this small, torch spends most of an update between its operations. Here each network
is updated whole while it is in the cache, and no number depends on how many others there are.
A network is a row of each layer's weights `[unit, input]` and then its biases. Samples lie along
the last axis.

A market has few states, and settled play keeps to fewer. So an update evaluates a network once for
each distinct observation, and a target network's values are kept until it changes.
"""

from typing import NamedTuple

import numpy as np

from curb_agents.learners.dqn.distinct import Table, number_columns
from curb_jit import index, jit
from curb_jit.arrays import matrix_at
from curb_jit.simd import SIMD_WIDTH, multiply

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
        outputs: For each layer, room for `[unit, sample]`, as for the loss's `slopes` in them.
        transposed: For a layer's inputs with samples first, and `inputs` for the distinct ones.
        places: `[2, sample]`: the number of each sample's observation, and of its next one.
        firsts: The samples in which observations are first met.
        seen: Numbers the observations of one batch.
        targets: For each network, numbers those whose highest target values are in `best`.
    """

    outputs: np.ndarray
    slopes: np.ndarray
    transposed: np.ndarray
    inputs: np.ndarray
    gradient: np.ndarray
    places: np.ndarray
    firsts: np.ndarray
    seen: Table
    targets: Table
    best: np.ndarray


@jit
def _layer(network: np.ndarray, sizes: np.ndarray, layer: int) -> tuple[np.ndarray, np.ndarray]:
    start = 0
    for earlier in range(layer):
        start += (sizes[earlier] + 1) * sizes[earlier + 1]
    n_in, n_out = sizes[layer], sizes[layer + 1]
    middle = start + n_out * n_in
    return matrix_at(network, start, n_out, n_in), network[middle : middle + n_out]


@jit
def _forward(
    network: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
) -> None:
    """Fill each layer's `outputs`. The samples must make up whole vectors."""
    width = inputs.shape[1]
    for layer in range(len(sizes) - 1):
        weight, bias = _layer(network, sizes, layer)
        out = matrix_at(outputs[layer], 0, len(bias), width)
        multiply(out, weight, inputs)
        floor = REAL(0 if layer < len(sizes) - 2 else -np.inf)
        for unit in range(len(bias)):
            offset = bias[unit]
            for first in range(0, width, SIMD_WIDTH):
                row = out[unit, index(first) :]
                for sample in range(SIMD_WIDTH):  # Of a known length, it takes one instruction.
                    row[sample] = max(row[sample] + offset, floor)
        inputs = out


@jit
def _evaluate(
    network: np.ndarray, sizes: np.ndarray, columns: np.ndarray, count: int, room: Workspace
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and the values of the `count` samples in `firsts`, padded to whole vectors."""
    width = count + -count % SIMD_WIDTH
    inputs = matrix_at(room.inputs, 0, len(columns), width)
    for k in range(len(columns)):
        for place in range(width):
            inputs[k, place] = columns[k, room.firsts[index(min(place, count - 1))]]
    _forward(network, sizes, inputs, room.outputs)
    return inputs, matrix_at(room.outputs[-1], 0, sizes[-1], width)


@jit
def _backward(
    network: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, count: int, room: Workspace
) -> None:
    """From the last layer's `slopes` to the `gradient`. Only `count` samples have any."""
    width = inputs.shape[1]
    for layer in range(len(sizes) - 2, -1, -1):
        given = matrix_at(room.outputs[layer - 1], 0, sizes[layer], width) if layer else inputs
        slope = matrix_at(room.slopes[layer], 0, sizes[layer + 1], width)
        of_weight, of_bias = _layer(room.gradient, sizes, layer)
        flipped = matrix_at(room.transposed, 0, count, len(given))
        of_bias[:] = 0
        for sample in range(count):
            for unit in range(len(given)):
                flipped[sample, unit] = given[unit, sample]
            for unit in range(len(slope)):
                of_bias[unit] += slope[unit, sample]
        multiply(of_weight, slope[:, :count], flipped)
        if layer:
            earlier, active = room.slopes[layer - 1], room.outputs[layer - 1]
            weight = _layer(network, sizes, layer)[0]
            multiply(matrix_at(earlier, 0, len(given), width), weight.T, slope)
            for k in range(given.size):
                earlier[k] = earlier[k] if active[k] > 0 else REAL(0)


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
    networks: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, room: Workspace, out: np.ndarray
) -> None:
    """Fill `out[network, action, sample]`."""
    room.firsts[0] = 0
    for n in range(len(networks)):
        for sample in range(inputs.shape[2]):
            last = _evaluate(networks[n], sizes, inputs[n, :, sample:], 1, room)[1]
            for action in range(len(last)):
                out[n, action, sample] = last[action, 0]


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
    width, n_samples, bits = sizes[0], batch.shape[2], batch.view(np.uint32)
    now, later = room.places[0], room.places[1]
    for n in range(state.shape[1]):
        best = room.best[n]
        first, count = number_columns(
            room.targets, n, bits[n, width : 2 * width], later, room.firsts
        )
        if count:
            last = _evaluate(state[1, n], sizes, batch[n, width : 2 * width], count, room)[1]
            new = best[first : first + count]
            new[:] = -np.inf
            for action in range(sizes[-1]):
                for place in range(count):
                    new[place] = max(new[place], last[action, place])

        room.seen.counts[0] = 0
        count = number_columns(room.seen, 0, bits[n, :width], now, room.firsts)[1]
        inputs, last = _evaluate(state[0, n], sizes, batch[n, :width], count, room)
        slope = matrix_at(room.slopes[-1], 0, sizes[-1], inputs.shape[1])
        for k in range(slope.size):
            room.slopes[-1, k] = 0
        for sample in range(n_samples):
            action, reward, goes_on = int(batch[n, -3, sample]), batch[n, -2], batch[n, -1]
            target = reward[sample] + REAL(discount) * goes_on[sample] * best[later[sample]]
            slope[action, now[sample]] += (last[action, now[sample]] - target) * REAL(2 / n_samples)
        _backward(state[0, n], sizes, inputs, count, room)
        _descend(state[0, n], state[2, n], state[3, n], room.gradient, adam)


@jit
def best_action(values: np.ndarray, ties_go_high: bool) -> int:
    best = 0
    for action in range(1, len(values)):
        if values[action] > values[best] or (ties_go_high and values[action] == values[best]):
            best = action
    return best
