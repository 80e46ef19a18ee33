"""What firms remember of play: as a state's number, and as input for a network."""

import math
from typing import NamedTuple

import numpy as np

from curb_envs import checks
from curb_envs.markets.market import Market
from curb_envs.markets.outcomes import MOST_NUMBERED
from curb_jit import direct, jit

MAX_MEMORY = 60


class Memory(NamedTuple):
    """What firms remember. A state spells the last `depth` signals as digits, oldest first.

    Attributes:
        scaled_signals: Each signal as a row of numbers between 0 and 1.
        digits: Where signals are too many for a row each, the counts of a signal's own digits.
            `scaled_signals[k, digit]` then stands for that digit's value k.
    """

    depth: int
    n_signals: int
    n_states: int
    scaled_signals: np.ndarray
    digits: np.ndarray = np.zeros(0, np.int64)

    @property
    def width(self) -> int:
        """The length of a scaled state."""
        return max(self.depth, 1) * self.scaled_signals.shape[1]

    def scale(self, state: int) -> np.ndarray:
        """A state as input for a network."""
        scaled = np.empty(self.width, np.float32)
        _scale_state(self, int(state), scaled)
        return scaled


def make_memory(market: Market, depth: int) -> Memory:
    depth, parts = checks.integer("memory", depth, at_most=MAX_MEMORY), market.signal_parts
    n_signals = math.prod(parts)
    if depth == 0 and (market.movers is not None or market.markets):
        hidden = "which market comes next" if market.markets else "whose turn it is"
        raise checks.NotApplicable(
            f"memory=0 would hide {hidden} in {market.name}: use a memory of 1 or more."
        )
    if n_signals**depth >= MOST_NUMBERED:
        raise ValueError(
            f"memory={depth} gives {n_signals}^{depth} states; the limit is 2^62. "
            "Use a shorter memory, or fewer firms or actions."
        )
    digits = np.array(parts if market.outcomes is None else (), np.int64)
    if len(digits):
        scaled = scale_actions(np.minimum(np.arange(max(parts))[:, None], digits - 1), parts)
    elif len(parts) > 1 or market.outcomes.signal is None:
        scaled = scale_actions(np.indices(parts).reshape(len(parts), -1).T, parts)
    else:
        # Counted from both ends: PettingZoo warns of an observation that is a single number.
        level = scale_actions(np.arange(n_signals), n_signals)
        scaled = np.column_stack([level, level[::-1]])
    return Memory(depth, n_signals, n_signals**depth, scaled.copy(order="C"), digits)


def scale_actions(actions: np.ndarray, counts: tuple[int, ...] | int) -> np.ndarray:
    """Give each action an equal part of [0, 1], and take its middle.

    The ends are avoided because PettingZoo warns of an observation that is all zeros.
    """
    return ((actions + 0.5) / np.asarray(counts)).astype(np.float32)


@jit
def remember(memory: Memory, state: int, signal: int) -> int:
    """The state that follows `state` when firms see `signal`."""
    if memory.depth == 1:
        return signal
    if memory.depth == 0:
        return 0
    return state % (memory.n_states // memory.n_signals) * memory.n_signals + signal


@jit
def scale_state(memory: Memory, state: int, out: np.ndarray) -> None:
    """Write a state's scaled signals into `out`, oldest first. Without memory they are all ½."""
    width = memory.scaled_signals.shape[1]
    for period in range(max(memory.depth, 1) - 1, -1, -1):
        signal = state % memory.n_signals
        for k in range(width - 1, -1, -1):
            row = signal
            if len(memory.digits):
                row, signal = signal % memory.digits[k], signal // memory.digits[k]
            out[period * width + k] = memory.scaled_signals[row, k] if memory.depth else 0.5
        state //= memory.n_signals


_scale_state = direct(scale_state)
