"""CURB (Sivachandran and Paleja, arXiv 2609.20548), whole and in plain NumPy. Start here.

Line numbers are those of the paper's Algorithm 1. Lines 3 and 10, choosing an action and learning,
are the learner's. Where the paper leaves a choice open, this follows the authors' program.

To try a variant, copy this file. `CURB` gives the same results much faster.

Example:
    >>> from curb_agents import QLearner, train
    >>> from curb_envs import bertrand_v0
    >>> train(ReferenceCURB(bertrand_v0.parallel_env()), QLearner, steps=200).steps
    200
"""

from typing import Any

import numpy as np
from pettingzoo.utils import BaseParallelWrapper

from curb_envs import MarketEnv, markets
from curb_wrappers.transition import Transition


class ReferenceCURB(BaseParallelWrapper):
    """A market in which all firms move at once, under the paper's penalty and injection.

    The arguments are the paper's λ, W, k and m. After a step, `injected` lists the synthetic
    transitions, which `train` hands to the learners.
    """

    def __init__(
        self,
        env: MarketEnv,
        penalty: float = 0.5,
        window: int = 500,
        every: int = 100,
        count: int = 5,
    ) -> None:
        if not isinstance(env, MarketEnv) or env.market.n_regimes > 1:
            raise ValueError(
                f"{env} is not a bare market in which all move at once. The reference "
                "implementation supports no other wrappers, turns or regimes: use CURB."
            )
        super().__init__(env)
        env.market.table("The reference implementation", "use CURB")
        self.window, self.every, self.count = window, every, count
        # The authors' λ is profit in their Bertrand duopoly. A rule of ours keeps it the same share
        # of the gain from collusion in any market. Rewards are profit over `reward_scale`.
        relative_gain = env.market.collusion_gain / markets.bertrand().collusion_gain
        self.weights = penalty * relative_gain / env.market.reward_scale
        self.history: list[list[int]] = []
        self.injected: list[Transition] = []

    def reset(self, seed: int | None = None, options: Any = None) -> Any:
        if seed is not None or not self.history:  # Line 1. Without a seed, the history is kept.
            self.history, self.follows, self.t = [], list[bool](), 0
            self.rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[0]))
        self.started, self.injected = False, []
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: dict[str, int]) -> Any:
        observations, rewards, terminations, truncations, infos = self.env.step(actions)  # Line 4
        agents = self.possible_agents
        self.t += 1

        # Line 5: keep the last W joint actions, and whether each follows another in its episode.
        self.history = [*self.history, [actions[agent] for agent in agents]][-self.window :]
        self.follows, self.started = [*self.follows, self.started][-self.window :], True

        # Lines 6 to 9: charge each firm for its strongest retaliation against any rival.
        for j, agent in enumerate(agents):
            tv = max(self.total_variation(i, j) for i in range(len(agents)) if i != j)
            rewards[agent] -= self.weights[j] * tv
            infos[agent] |= {"tv": tv, "penalty": self.weights[j] * tv}

        # Lines 12 to 14: every k steps, show each firm m defections that go unpunished.
        count = self.count if self.t % self.every == 0 else 0
        self.injected = [self.defection(agent) for agent in agents for _ in range(count)]
        return observations, rewards, terminations, truncations, infos

    def total_variation(self, i: int, j: int) -> float:
        """How differently firm j answers firm i's defections and its cooperation."""
        market, history = self.env.market, np.array(self.history)
        sign = 1 if market.aggressive == "high" else -1  # High quantities, or low prices.

        # Line 7, equations 6 and 7: a defection is more aggressive than the firm's own median.
        defected = sign * history[:, i] > sign * np.median(history[:, i])

        # An answer comes one period later, in the same episode.
        follows = np.array(self.follows[1:], bool)
        answers, provoked = history[1:, j][follows], defected[:-1][follows]
        to_defection, to_cooperation = answers[provoked], answers[~provoked]
        if len(to_defection) == 0 or len(to_cooperation) == 0:
            return 0.0

        # The direction filter of the paper's experiments: only a harsher answer is retaliation.
        if sign * to_defection.mean() <= sign * to_cooperation.mean():
            return 0.0

        # Line 8, and the left side of equation 10: half the L1 distance between the two answers.
        p = np.bincount(to_defection, minlength=market.shape[j]) / len(to_defection)
        q = np.bincount(to_cooperation, minlength=market.shape[j]) / len(to_cooperation)
        return float(np.abs(p - q).sum() / 2)

    def defection(self, agent: str) -> Transition:
        """Line 14: in any state, a firm plays Nash while its rivals keep to monopoly."""
        market, memory, j = self.env.market, self.env.game.memory, self.possible_agents.index(agent)
        joint = list(market.cooperation)
        joint[j] = market.nearest(market.nash)[j]

        # A state's digits are the signals that firms remember, usually the latest joint actions.
        _, *digits, shock = self.rng.random(memory.depth + 2)  # The fast CURB draws a spare first.
        state = 0
        for digit in digits:
            state = state * memory.n_signals + int(digit * memory.n_signals)
        signals = market.outcomes.signals[0, :, *joint]  # One for each shock to demand.
        signal = int(signals[int(shock * len(signals))])
        following = (state * memory.n_signals + signal) % memory.n_states

        before, after = self.env.observe(agent, state), self.env.observe(agent, following)
        return Transition(agent, before, joint[j], float(market.rewards[*joint, j]), after)
