"""Any number of independent Q-networks, trained by batched matrix products.

One small network spends its time in overhead, so the networks of all firms and seeds are stacked
along a first axis that no operation mixes. Gradients are written out, because for a network this
small autograd's bookkeeping costs more than the arithmetic. Samples lie along the last axis.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

BETAS, EPSILON = (0.9, 0.999), 1e-8
BY_BLAS, EDGE = 400, 4
"""The multiplications from which torch hands a product to BLAS, and the floats to a register."""
Layers = list[tuple[Tensor, Tensor]]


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
        self.gradient = torch.zeros_like(self.weights)
        self.layers = self._layers(self.weights)
        self._target_layers = self._layers(self.target)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.design, self.state, self.age)

    @classmethod
    def random(cls, design: Design, rng: np.random.Generator) -> Self:
        """One network, drawn as `torch.nn.Linear` would be."""
        weights = np.concatenate(
            [
                rng.uniform(-1, 1, (n_in + 1) * n_out) / math.sqrt(n_in)
                for n_in, n_out in itertools.pairwise(design.sizes)
            ]
        )
        # Whole vector registers, so that a weight is rounded alike wherever it lies in a stack.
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
                part.state.copy_(state)
                part.age = whole.age

    def values(self, inputs: np.ndarray) -> np.ndarray:
        """`[network, action, sample]` for `inputs[network, feature, sample]`."""
        given = torch.from_numpy(inputs).to(self.design.device)
        return _forward(self.layers, given)[-1].cpu().numpy()

    def learn(self, batch: np.ndarray) -> None:
        """One step of DQN (Mnih et al. 2015) on `batch[network, column, sample]`.

        The columns are the observation, the next observation, the action, the reward, and 1 where
        the game goes on. Nothing is learned until there has been one step per sample.
        """
        self.age += 1
        if self.age >= self.design.batch_size:
            self._backward(torch.from_numpy(batch).to(self.design.device))
            self._adam(self.age - self.design.batch_size + 1)
        if self.age % self.design.target_every == 0:
            self.target.copy_(self.weights)
        if self.age % 100 == 0:
            # The moments of a dead unit decay into subnormal numbers, which are slow.
            moments = self.state[2:]
            moments.masked_fill_(moments.abs() < 1e-30, 0.0)

    def _backward(self, batch: Tensor) -> None:
        width, design = self.design.sizes[0], self.design
        seen, following, action, reward, goes_on = batch.split_with_sizes(
            [width, width, 1, 1, 1], dim=1
        )
        future = _forward(self._target_layers, following)[-1].amax(dim=1, keepdim=True)
        target = future.mul_(goes_on).mul_(design.discount).add_(reward)
        *inputs, values = _forward(self.layers, seen)
        action = action.long()
        error = values.gather(1, action).sub_(target).mul_(2 / design.batch_size)

        delta, pieces = values.zero_().scatter_(1, action, error), []
        for (weight, _), given in zip(self.layers[::-1], inputs[::-1], strict=True):
            pieces += [delta.sum(dim=2), _product(delta, given.mT).flatten(1)]
            if given is not seen:
                delta = _product(weight.mT, delta).mul_(given.sign_())
        torch.cat(pieces[::-1], dim=1, out=self.gradient[:, : design.n_weights])

    def _adam(self, step: int) -> None:
        # Not torch.optim.Adam: its bookkeeping takes longer than a single network's whole update.
        first, second = (1 - beta**step for beta in BETAS)
        gradient = self.gradient
        self.first_moment.lerp_(gradient, 1 - BETAS[0])
        self.second_moment.mul_(BETAS[1]).addcmul_(gradient, gradient, value=1 - BETAS[1])
        # sqrt() itself is many times slower on the zeros of dead units.
        spread = self.second_moment.rsqrt().reciprocal_()
        rate = self.design.learning_rate * math.sqrt(second) / first
        self.weights.addcdiv_(self.first_moment, spread.add_(EPSILON * second**0.5), value=-rate)

    def _layers(self, flat: Tensor) -> Layers:
        layers, start = [], 0
        for n_in, n_out in itertools.pairwise(self.design.sizes):
            middle = start + n_out * n_in
            weight = flat[:, start:middle].unflatten(1, (n_out, n_in))
            start = middle + n_out
            layers.append((weight, flat[:, middle:start, None]))
        return layers


def _product(left: Tensor, right: Tensor, bias: Tensor | None = None) -> Tensor:
    """Each network's `left @ right + bias`, rounded alike however many there are."""
    if len(left) == 1:
        # torch gives a stack of one to another routine, which adds in another order.
        left, right = left.expand(2, -1, -1), right.expand(2, -1, -1)
        return _product(left, right, bias)[:1]
    rows, columns = left.shape[1], right.shape[2]
    if columns > 1 and rows * left.shape[2] * columns >= BY_BLAS:
        # BLAS rounds by where a matrix lies in memory, so each must start on a register's edge.
        if rows * columns % EDGE:
            more = (0, 0, 0, -rows % EDGE)
            bias = None if bias is None else pad(bias, more)
            return _product(pad(left, more), right, bias)[:, :rows]
        left, right = _aligned(left), _aligned(right)
    return torch.bmm(left, right) if bias is None else torch.baddbmm(bias, left, right)


def _aligned(stack: Tensor) -> Tensor:
    step, *within = stack.stride()
    if step % EDGE == 0:
        return stack
    return stack.new_empty_strided(stack.shape, (step + -step % EDGE, *within)).copy_(stack)


def _forward(layers: Layers, inputs: Tensor) -> list[Tensor]:
    """The input of every layer, and then the output."""
    stages = [inputs]
    for weight, bias in layers:
        output = _product(weight, stages[-1], bias)
        stages.append(output.relu_() if len(stages) < len(layers) else output)
    return stages


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch on one core: threads slow products this small, and may reorder their sums."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
