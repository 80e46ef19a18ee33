"""Any number of independent Q-networks, stacked along a first axis that no operation mixes.

They are torch tensors on any device. On the CPU, `kernel.py` does their arithmetic.
"""

import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from curb_agents.learners.dqn import kernel
from curb_agents.learners.dqn.distinct import make_table
from curb_jit import direct
from curb_jit.simd import SIMD_WIDTH

BETAS, EPSILON = (0.9, 0.999), 1e-8
KEPT_TARGETS = 512
"""For about this many observations, the highest value of a target network is kept."""
Layers = list[tuple[Tensor, Tensor]]
_values, _update = direct(kernel.values), direct(kernel.update)


class Design(NamedTuple):
    """What networks must have in common to be stacked."""

    sizes: tuple[int, ...]
    learning_rate: float
    discount: float
    batch_size: int
    target_every: int
    device: torch.device

    @property
    def n_weights(self) -> int:
        return sum((n_in + 1) * n_out for n_in, n_out in itertools.pairwise(self.sizes))


class Networks:
    """Networks with their targets and Adam's moments, in `state[4, network, weight]`."""

    def __init__(self, design: Design, state: Tensor, age: int = 0) -> None:
        self.design, self.state, self.age = design, state, age
        self.weights, self.target, self.first_moment, self.second_moment = state
        self.layers = self._layers(self.weights)
        self.compiled, self._sizes = state.device.type == "cpu", np.array(design.sizes)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.design, self.state, self.age)

    @classmethod
    def random(cls, design: Design, rng: np.random.Generator) -> Self:
        """One network, drawn as `torch.nn.Linear` would be."""
        layers = [
            rng.uniform(-1, 1, (n_in + 1) * n_out) / math.sqrt(n_in)
            for n_in, n_out in itertools.pairwise(design.sizes)
        ]
        weights = np.concatenate(layers)
        # Saved networks are padded in this way.
        state = torch.zeros(4, 1, 64 * math.ceil(len(weights) / 64), dtype=torch.float32)
        state[:2, 0, : len(weights)] = torch.from_numpy(weights)
        return cls(design, state.to(design.device))

    @classmethod
    @contextmanager
    def stacked(cls, parts: Sequence["Networks"]) -> Iterator["Networks"]:
        """Single networks of one design and age as a batch, and afterwards apart again."""
        whole = cls(parts[0].design, torch.cat([p.state for p in parts], dim=1), parts[0].age)
        try:
            yield whole
        finally:
            for part, state in zip(parts, whole.state.split(1, dim=1), strict=True):
                part.load(state, whole.age)

    def load(self, state: Tensor, age: int) -> None:
        self.state.copy_(state)
        self.age = age
        vars(self).pop("_room", None)  # It holds values of the former target.

    def values(self, inputs: np.ndarray) -> np.ndarray:
        """`[network, action, sample]` for `inputs[network, feature, sample]`."""
        if self.compiled:
            found = np.empty((len(inputs), self.design.sizes[-1], inputs.shape[2]), np.float32)
            _values(
                self.weights.numpy(), self._sizes, np.ascontiguousarray(inputs), self._room, found
            )
            return found
        return _forward(self.layers, torch.from_numpy(inputs).to(self.design.device)).cpu().numpy()

    def learn(self, batch: np.ndarray) -> None:
        """One step of DQN (Mnih et al. 2015) on `batch[network, column, sample]`.

        The columns are the observation, the next observation, the action, the reward, and 1 where
        the game goes on. Nothing is learned until there has been one step per sample.
        """
        self.age += 1
        if self.age >= self.design.batch_size:
            self._descend(batch)
        if self.age % self.design.target_every == 0:
            self.target.copy_(self.weights)
            self._room.targets.counts[:] = 0
        if self.age % 100 == 0:
            # The moments of a dead unit decay into subnormal numbers, which are slow.
            moments = self.state[2:]
            moments.masked_fill_(moments.abs() < 1e-30, 0.0)

    @cached_property
    def _room(self) -> kernel.Workspace:
        sizes, n_samples = self.design.sizes, self.design.batch_size
        padded = n_samples + -n_samples % SIMD_WIDTH
        layers, flat = (len(sizes) - 1, max(sizes[1:]) * padded), max(sizes) * padded
        shapes = layers, layers, flat, flat, self.design.n_weights
        targets = make_table(self.state.shape[1], max(KEPT_TARGETS, n_samples))
        reals = [np.zeros(shape, np.float32) for shape in shapes]
        numbers = np.zeros((2, n_samples), np.uint32), np.zeros(n_samples, np.uint32)
        tables = make_table(1, n_samples), targets, np.zeros(targets.keys.shape, np.float32)
        return kernel.Workspace._make([*reals, *numbers, *tables])

    def _descend(self, batch: np.ndarray) -> None:
        first, second = (1 - beta ** (self.age - self.design.batch_size + 1) for beta in BETAS)
        root = math.sqrt(second)
        adam = kernel.Adam(*BETAS, self.design.learning_rate * root / first, EPSILON * root)
        if self.compiled:
            _update(self.state.numpy(), self._sizes, self._room, batch, self.design.discount, adam)
        else:
            self._descend_in_torch(batch, adam)

    def _descend_in_torch(self, batch: np.ndarray, adam: kernel.Adam) -> None:
        width, columns = self.design.sizes[0], torch.from_numpy(batch).to(self.design.device)
        seen, following, action, reward, goes_on = columns.split([width, width, 1, 1, 1], dim=1)
        future = _forward(self._layers(self.target), following).amax(dim=1, keepdim=True)
        target = reward + self.design.discount * goes_on * future
        with torch.enable_grad():
            weights = self.weights.detach().requires_grad_()
            error = _forward(self._layers(weights), seen).gather(1, action.long()) - target
            (gradient,) = torch.autograd.grad(error.square().mean(dim=2).sum(), weights)

        self.first_moment.lerp_(gradient, 1 - adam.beta_1)
        self.second_moment.lerp_(gradient.square(), 1 - adam.beta_2)
        self.weights -= adam.rate * self.first_moment / (self.second_moment.sqrt() + adam.epsilon)

    def _layers(self, flat: Tensor) -> Layers:
        layers, start = [], 0
        for n_in, n_out in itertools.pairwise(self.design.sizes):
            middle = start + n_out * n_in
            weight = flat[:, start:middle].unflatten(1, (n_out, n_in))
            start = middle + n_out
            layers.append((weight, flat[:, middle:start, None]))
        return layers


def _forward(layers: Layers, signal: Tensor) -> Tensor:
    for place, (weight, bias) in enumerate(layers):
        signal = torch.baddbmm(bias, weight, signal.relu() if place else signal)
    return signal


_COUNTS_LOCK = threading.Lock()
_counts_before: dict[int, int] = {}
"""For each thread that is inside `one_thread`, the number of torch's threads to go back to."""


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch on one core: threads slow products this small, and may reorder their sums."""
    thread = threading.get_ident()
    if thread in _counts_before:
        yield
        return
    with _COUNTS_LOCK:
        # A new thread starts with the count that was set last, which may be another thread's 1.
        _counts_before[thread] = max([torch.get_num_threads(), *_counts_before.values()])
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _COUNTS_LOCK:
            torch.set_num_threads(_counts_before.pop(thread))
