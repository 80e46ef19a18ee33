"""The one environment class, which repeats any market."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from pettingzoo import ParallelEnv

from curb_envs import checks
from curb_envs.markets.market import Market
from curb_envs.play import render
from curb_envs.play.by_formula import ByFormula, real_actions, scaled_offsets
from curb_envs.play.game import (
    ANY_START,
    Game,
    hold_idle,
    make_game,
    make_history,
    outcome_seen,
    play,
)
from curb_envs.play.memory import scale_actions
from curb_jit import direct, in_python, jit, signed

Info = dict[str, Any]
Options = dict[str, Any] | None
Start = tuple[dict[Any, Any], dict[Any, Info]]
"""What a parallel environment's `reset` returns. `Step` is what its `step` does."""
Step = tuple[dict[Any, Any], ...]

_MOST_KNOWN = 512
_ZERO = np.int64(0)
_hold_idle, _make_history = direct(hold_idle), in_python(make_history)


@jit
def _play(game: Game, joint: int, draw: float) -> tuple[int, int, int]:
    """The outcome, the state that follows, and the periods since the reset."""
    return signed(play(game, joint, draw)), game.position[0].state, game.position[0].periods


class MarketEnv(ParallelEnv):
    """A market, repeated.

    Actions are indices into each firm's grid. The reward is profit over the firm's own monopoly
    profit. Infos hold `profit` in currency, the `price` or `quantity` played, and
    `consumer_surplus` where the market defines it. Where firms take turns, a step is still one
    period: an idle firm's action is ignored, and may be None or left out.

    Args:
        market: The stage game.
        memory: How many periods firms remember; 0 is allowed.
        max_cycles: Periods until the episode is truncated, or None for no end.
        observation: `"index"` numbers the state, for tables; `"scaled"` lists the remembered
            actions between 0 and 1, for networks. One for all firms, or one per firm.
        render_mode: `"ansi"` returns text, `"human"` prints it, `"rgb_array"` draws recent play.

    Example:
        >>> from curb_envs.markets import cournot
        >>> env = MarketEnv(cournot())
        >>> _ = env.reset(seed=0)
        >>> observations, rewards, *_ = env.step({"firm_0": 0, "firm_1": 0})
        >>> rewards
        {'firm_0': 1.0, 'firm_1': 1.0}
    """

    shown: list[int] | None = None
    """Each firm's state, where a remedy has shown it another than the market's."""
    asked: Mapping[int, float] = {}
    """During a step, the actions between whole numbers that `Continuous` asks for, by firm."""
    real: np.ndarray | None = None
    """All actions of the latest period, if any was asked for in that way."""
    offsets: tuple[list[float], ...] = ()
    """For each period that firms may yet be shown, how far those lay from whole numbers."""
    late: int | None = 0
    """The periods by which a remedy shows rivals late, or None if it shows something else."""
    record: list[Any] | None = None
    """If set, every period's outcome is added to it, in a tuple with any `real` actions."""
    resume_at: tuple[Any, ...] | None = None
    """If set, the next reset goes on from this state, regime, outcome, periods and `offsets`."""

    def __init__(
        self,
        market: Market,
        *,
        memory: int = 1,
        max_cycles: int | None = None,
        observation: str | Sequence[str] = "index",
        render_mode: str | None = None,
    ) -> None:
        if not isinstance(market, Market):
            raise ValueError(f"market={market!r:.80} is not a Market: see Market.from_profit.")
        self.market = market
        self.game: Game = make_game(market, memory)
        self.max_cycles = max_cycles
        self.metadata = {"name": f"{market.name}_v0", "is_parallelizable": True, **render.METADATA}
        if render_mode is not None:
            checks.choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.possible_agents = [f"firm_{firm}" for firm in range(market.n_firms)]
        self.agents: list[str] = []
        kinds = checks.one_each("observation", observation, market.n_firms)
        kinds = [checks.choice("observation", kind, ("index", "scaled")) for kind in kinds]
        spaces = [self.observation_options()[kind] for kind in kinds]
        self.observation_spaces = dict(zip(self.possible_agents, spaces, strict=True))
        self._counts = list(zip(self.possible_agents, market.shape, strict=True))
        self.action_spaces: dict[str, Discrete] = {agent: Discrete(n) for agent, n in self._counts}
        self._state_is_memory = self.game.memory.depth > 0 and market.shows_actions
        width = self.game.memory.width if self._state_is_memory else market.n_firms
        self.state_space = Box(0.0, 1.0, (width,), np.float32)
        self.rng = self._unseeded = np.random.default_rng()
        self.started = False
        self._play, self._seen = direct(_play), direct(outcome_seen)
        self._known: dict[int, Any] = {}
        self._has_table = market.outcomes is not None
        self.by_formula: Any = ByFormula(market, self.game) if market.formulas else None
        self._recent: deque[Any] = deque(maxlen=render.PERIODS)

    @property
    def max_cycles(self) -> int | None:
        return self._max_cycles

    @max_cycles.setter
    def max_cycles(self, n: int | None) -> None:
        self._max_cycles = None if n is None else checks.integer("max_cycles", n, at_least=1)

    @property
    def np_random(self) -> np.random.Generator:
        """`rng`, by the name under which SuperSuit looks for it."""
        return self.rng

    def observation_options(self) -> dict[str, Space]:
        """The observation space that goes with each value of `observation`."""
        memory = self.game.memory
        return {
            "index": Discrete(memory.n_states),
            "scaled": Box(0.0, 1.0, (memory.width,), np.float32),
        }

    def observation_space(self, agent: str) -> Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Discrete:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Options = None) -> Start:
        """Start from a random history, or from the joint action `options["start"]` repeated.

        Infos are zeros. Without a seed they repeat those of the period just played, if there is
        one, because vector environments write a reset's infos over that period's.
        """
        start = checks.reset_options(options, ["start"]).get("start")
        joint = ANY_START if start is None else self.joint_number(start)
        for formula in () if self._has_table else self.market.formulas:
            formula.require_unchanged()
        if seed is not None:
            self.rng = np.random.default_rng(checks.integer("seed", seed))
        elif self.rng is self._unseeded:
            # Copies of an environment that was never seeded must not share their shocks.
            self.rng = self._unseeded = np.random.default_rng()
        game = self.game
        infos = {agent: info for agent, _, info in self._payout(*self.latest())}
        if seed is not None or not self.periods_played:
            infos = {agent: dict.fromkeys(info, 0.0) for agent, info in infos.items()}
        room = np.empty(self.market.n_firms, np.int64)
        _make_history(game, self.market.movers is not None, joint, room, self.rng)
        self.started, self.shown, self.real, self.offsets, self.late = True, None, None, (), 0
        if self.resume_at:
            game.position[0], self.offsets = self.resume_at[:-1], self.resume_at[-1]
            self.real = np.add(self.last_actions, self.offsets[-1]) if self.offsets else None
        self.agents, self.resume_at = self.possible_agents.copy(), None
        self._recent.clear()
        return {agent: self.seen_by(agent) for agent in self.agents}, infos

    def step(self, actions: dict[str, Any]) -> Step:
        checks.in_play(self.agents, self.started)
        game = self.game
        joint = self.joint_played(actions)
        draw = self.rng.random() if game.n_shocks > 1 else 0.0
        if tabulated := self._has_table and not (self.asked or self.offsets):
            outcome, state, periods = self._play(game, joint, draw)
            payout = self._known.get(outcome) or self._tabulated(outcome)
            self._recent.append(outcome)
        else:
            outcome, state, periods, payout = self._play_by_formula(joint, draw)
        if self.record is not None:
            self.record.append(outcome if self.real is None else (outcome, *self.real.tolist()))
        self.shown = None
        truncated = self._max_cycles is not None and periods >= self._max_cycles
        if truncated:
            self.agents = []
        if self.render_mode == "human":
            self.render()
        # One loop fills them all: a comprehension for each would take twice as long.
        observations, rewards, terminations, truncations, infos = {}, {}, {}, {}, {}
        number: Any = _ZERO + state
        scaled, spaces = None, self.observation_spaces
        for agent, reward, info in payout:
            if type(spaces[agent]) is Discrete:
                observations[agent] = number
            else:
                scaled = self._scaled(state) if scaled is None else scaled.copy()
                observations[agent] = scaled
            rewards[agent], infos[agent] = reward, info.copy() if tabulated else info
            terminations[agent], truncations[agent] = False, truncated
        if getattr(self.observe, "__func__", None) is not MarketEnv.observe:  # A subclass's own.
            observations = {agent: self.seen_by(agent) for agent in observations}
        return observations, rewards, terminations, truncations, infos

    def latest(self) -> tuple[np.ndarray, np.ndarray]:
        """The latest period's rewards, and its row of the ledger."""
        if self.real is not None or not self._has_table:
            return self.by_formula.paid, self.by_formula.ledger[0]
        outcome = self.game.position["outcome"][0]
        return self.game.rewards[outcome], self.game.ledger[outcome]

    @property
    def regime(self) -> int:
        """That of the next step. In a market that switches, the number of the one to be played."""
        return int(self.game.position["regime"][0])

    @property
    def last_regime(self) -> int:
        """That of the latest step."""
        return int(self.game.position["outcome"][0]) // (self.game.n_shocks * self.game.n_joint)

    @property
    def periods_played(self) -> int:
        """Since the reset."""
        return int(self.game.position["periods"][0])

    @property
    def periods_left(self) -> int | None:
        """Periods until truncation, or None if there is no limit."""
        return None if self._max_cycles is None else max(self._max_cycles - self.periods_played, 0)

    @property
    def state_index(self) -> int:
        """The number of the current state."""
        return int(self.game.position["state"][0])

    @property
    def last_actions(self) -> tuple[int, ...]:
        """The joint action that stands; just after a reset, the one that play starts from."""
        return self.actions_in(int(self.game.position["outcome"][0]))

    def show(self, states: list[int]) -> dict[str, Any]:
        """The observations of firms that a remedy shows these states, until the next step."""
        last = self.game.memory.n_states - 1
        if not 0 <= min(states) <= max(states) <= last:
            raise ValueError(f"A remedy shows the states {states}: use numbers from 0 to {last:,}.")
        self.shown = states
        return {agent: self.seen_by(agent) for agent in self.possible_agents}

    def actions_seen(self, firm: int) -> tuple[int, ...]:
        """`last_actions`, as far as a remedy shows them to a firm."""
        if self.shown is None:
            return self.last_actions
        return self.actions_in(self._seen(self.game, self.shown[firm]))

    @property
    def to_move(self) -> np.ndarray:
        """Whether each firm may move in the next step."""
        return self.game.movers[self.regime].copy()

    @property
    def moved(self) -> np.ndarray:
        """Whether each firm could move in the latest step."""
        return self.game.movers[self.last_regime].copy()

    def on_move(self, firm: int) -> np.ndarray:
        """For each signal, `state % n_signals`, whether `firm` moves in a state that ends in it."""
        game = self.game
        firm = checks.integer("firm", firm, at_most=self.market.n_firms - 1)
        self.market.table("on_move")
        moves = np.ones(game.memory.n_signals, bool)
        moves[game.signal] = game.movers[game.next_regime, firm]
        return moves

    def joint_number(self, actions: Sequence[int]) -> int:
        """Check a joint action, and return its row in the flattened payoff table."""
        agents = self.possible_agents
        named = dict(zip(agents, checks.one_each("start", actions, len(agents)), strict=True))
        return int(self.game.strides @ checks.joint_action(named, agents, self.action_spaces))

    def observe(self, agent: str, state: int) -> Any:
        """A state as `agent` would see it."""
        if isinstance(self.observation_spaces[agent], Discrete):
            return _ZERO + state  # A NumPy integer, made in a quarter of the usual time.
        return self.game.memory.scale(state)

    def seen_by(self, agent: str) -> Any:
        """What the latest step showed `agent`, with any actions between whole numbers."""
        firm = self.possible_agents.index(agent)
        seen = self.observe(agent, self.state_index if self.shown is None else self.shown[firm])
        if self.offsets and self.late is not None and np.shape(seen) == (self.game.memory.width,):
            return self._with_offsets(seen, firm, self.late)
        return seen

    def state(self) -> np.ndarray:
        """The remembered actions, scaled; the last joint action where firms do not remember it."""
        if self._state_is_memory:
            return self._scaled(self.state_index)
        actions = np.array(self.last_actions) if self.real is None else self.real
        return scale_actions(actions, self.market.shape)

    def render(self) -> np.ndarray | str | None:
        if self.render_mode is None:
            return None
        rows = np.array([self.game.ledger[k] if type(k) is int else k for k in self._recent])
        rows = rows.reshape(-1, 2 * self.market.n_firms + 1)
        if self.render_mode == "rgb_array":
            return render.image(self.market, rows, self.periods_played)
        text = render.text(self.market, rows, self.periods_played)
        if self.render_mode == "ansi":
            return text
        print(text)
        return None

    def actions_in(self, outcome: int) -> tuple[int, ...]:
        """The joint action of an outcome, or of its own number."""
        return tuple(map(int, np.unravel_index(outcome % self.game.n_joint, self.market.shape)))

    def joint_played(self, actions: Any) -> int:
        """Check the firms' actions, and return the number of the joint action that is played."""
        if type(actions) is dict and len(actions) == len(self._counts):
            joint = 0
            for agent, count in self._counts:
                action = actions.get(agent, -1)
                if type(action) not in checks.WHOLE or not 0 <= action < count:
                    break
                joint = joint * count + int(action)
            else:
                if self.market.movers is None:
                    return joint
        agents, in_turns = self.agents, self.market.movers is not None
        if in_turns and isinstance(actions, Mapping):
            standing = zip(agents, self.last_actions, self.to_move, strict=True)
            idle = {a: last for a, last, moves in standing if not moves and actions.get(a) is None}
            actions = {**actions, **idle}
        held = np.array(checks.joint_action(actions, agents, self.action_spaces), np.int64)
        if in_turns:
            _hold_idle(self.game, held, len(held))
        return int(self.game.strides @ held)

    def _play_by_formula(self, joint: int, draw: float) -> tuple[int, int, int, Any]:
        """`_play`, and the `_payout`. A formula that fails does so before the period is played."""
        game, formula, real = self.game, self.by_formula, None
        if self.asked or self.offsets:
            real = real_actions(whole := self.actions_in(joint), self.asked)
        formula.work_out(game, joint, draw, real)
        if real is not None:
            kept = max(game.memory.depth, 1) + (self.late or 0)
            self.real, self.offsets = real, (*self.offsets, (real - whole).tolist())[-kept:]
        row = formula.ledger[0]
        if self.render_mode:
            self._recent.append(row.tolist())
        return *self._play(game, joint, draw), self._payout(formula.paid, row)

    def _scaled(self, state: int) -> np.ndarray:
        scaled = self.game.memory.scale(state)
        return self._with_offsets(scaled) if self.offsets else scaled

    def _with_offsets(self, scaled: np.ndarray, firm: int = 0, late: int = 0) -> np.ndarray:
        """Move a scaled state to the real actions: a firm's own, and its rivals' `late` ones."""
        if depth := self.game.memory.depth:
            own, added = (scaled_offsets(self.market, self.offsets, depth, k) for k in (0, late))
            added[:, firm] = own[:, firm]
            scaled.reshape(depth, -1)[:, -self.market.n_firms :] += added
        return scaled

    def _tabulated(self, outcome: int) -> Any:
        """An outcome's `_payout`. Those of the latest outcomes are kept in `_known`."""
        if len(self._known) >= _MOST_KNOWN:
            self._known.clear()
        self._known[outcome] = self._payout(self.game.rewards[outcome], self.game.ledger[outcome])
        return self._known[outcome]

    def _payout(self, rewards: np.ndarray, figures: np.ndarray) -> list[tuple[str, float, Info]]:
        """Each firm's name, reward and info, from the rewards and a row of the ledger."""
        row, agents, name = figures.tolist(), self.possible_agents, self.market.action_name
        each, surplus = (
            zip(agents, rewards.tolist(), row, row[len(agents) :], strict=False),
            row[-1],
        )
        if self.market.has_surplus:
            return [
                (a, r, {"profit": p, name: v, "consumer_surplus": surplus}) for a, r, p, v in each
            ]
        return [(a, r, {"profit": p, name: v}) for a, r, p, v in each]


def market_of(env: ParallelEnv) -> Market | None:
    """The market under any wrappers, or None for an environment of another kind."""
    return env.unwrapped.market if isinstance(env.unwrapped, MarketEnv) else None


def layers(env: Any) -> Iterator[Any]:
    """An environment and all that it wraps, through PettingZoo's and SuperSuit's wrappers."""
    while env is not None:
        yield env
        inner = getattr(env, "__dict__", {})
        env = inner.get("env", inner.get("aec_env"))
