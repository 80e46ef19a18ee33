"""The diagnosis of play with chance, a hidden state, turns, a delay or a price rule."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from curb_agents.diagnostics import markov
from curb_agents.diagnostics.cycle import Deviation, Forcing
from curb_agents.diagnostics.markov import BestResponse, Chain
from curb_agents.diagnostics.markov_play import PairedPlay, Positions, changed_answers, figures
from curb_agents.diagnostics.report import Diagnosis
from curb_envs import checks


class ChainDiagnosis(Diagnosis):
    """A `Diagnosis` whose figures are exact expectations on the Markov chain of play.

    The positions that play keeps coming back to take the place of the cycle. A firm that deviates
    knows the position, hidden parts included, but not the coming shock. For `deviate`, `periods`
    counts its moves and `at` the positions in which it may move, and the paths are expectations.

    Attributes:
        states: What firm 0 sees in each of those positions; `shares`, the time spent in each.
        cycle: The joint actions that play repeats, or none if chance decides them.
    """

    def __init__(
        self, world: Positions, start: np.ndarray, discounts: list[float], margin: float
    ) -> None:
        self._world, self._margin, self._tolerance = world, margin, world.tolerance
        self.env, self.market, self.policies = world.env, world.market, world.policies
        self.discounts = discounts
        chain = self._followed(start)
        shares, endings = markov.long_run(chain.successors)
        kept = np.flatnonzero(shares)
        self._positions, self.shares = chain.rows[kept], shares[kept]
        self._successors = np.searchsorted(kept, chain.successors[kept])
        self._outcomes = world.step(self._positions)[1]
        self.states = world.shown(self._positions)[:, 0].tolist()
        self.cycle = self._cycle() if endings == 1 else []
        self._settle(self.shares @ world.game.ledger[self._outcomes].mean(axis=1))

    def _deviate_at(self, at: int, forcing: Forcing) -> Deviation:
        if not len(places := self._on_move(forcing.firm)):
            raise checks.NotApplicable(
                f"Firm {forcing.firm} never moves in the long run: force another."
            )
        at = checks.integer("at", at, at_most=len(places) - 1)
        return self._deviate(forcing, places[[at]])[0]

    @cached_property
    def deviations(self) -> list[Deviation]:
        """Each firm's static best response for one move, from each position where it has one."""
        return [
            deviation
            for firm in self._firms
            if len(places := self._on_move(firm))
            for deviation in self._deviate(Forcing(firm), places)
        ]

    @cached_property
    def deviation_shares(self) -> np.ndarray:
        return np.concatenate([self.shares[self._on_move(firm)] for firm in self._firms])

    @cached_property
    def best_responses(self) -> list[BestResponse]:
        """Given for the positions of the long run, in the order of `states`."""
        return [response for response, _ in self._optima]

    @property
    def value_left(self) -> np.ndarray:
        return np.array([self.shares @ response.gains for response in self.best_responses])

    @cached_property
    def is_equilibrium(self) -> bool:
        return self._nothing_pays(self._positions)

    @property
    def is_nash(self) -> bool:
        return self.is_equilibrium and all(
            response.gains.max() <= self._tolerance for response in self.best_responses
        )

    @cached_property
    def is_subgame_perfect(self) -> bool:
        """Whether no deviation pays in any position that any actions could lead to."""
        world = self._world
        every = world.actions_in(np.arange(world.game.n_joint))

        def step(rows: np.ndarray) -> np.ndarray:
            return world.step(rows.repeat(len(every), axis=0), np.tile(every, (len(rows), 1)))[0]

        # Nearly every policy fails within one step of its path, which is much cheaper to find.
        near = [self._options(self._positions, firm)[0] for firm in self._firms]
        return (
            self.is_equilibrium
            and all(self._nothing_pays(rows.reshape(-1, world.width)) for rows in near)
            and self._nothing_pays(
                markov.explore(self._positions, step, len(every) * world.game.n_shocks).rows
            )
        )

    @cached_property
    def pairwise_tv(self) -> np.ndarray:
        """`[i, j]`: the chance that another action by i changes j's first informed answer."""
        tv = np.zeros((len(self.policies),) * 2)
        for firm in self._firms:
            if len(places := self._on_move(firm)) and self.market.shape[firm] > 1:
                shares = self.shares[places] / self.shares[places].sum()
                tv[firm] = changed_answers(self._world, firm, self._positions[places], shares)
        return tv

    def _on_move(self, firm: int) -> np.ndarray:
        return np.flatnonzero(self._world.movers(self._positions)[:, firm])

    def _followed(self, starts: np.ndarray) -> Chain:
        return markov.explore(
            starts, lambda rows: self._world.step(rows)[0], self.env.game.n_shocks
        )

    def _cycle(self) -> list[tuple[int, ...]]:
        actions = list(map(tuple, self._world.actions(self._positions).tolist()))
        seen: dict[frozenset[int], int] = {}
        played: list[tuple[int, ...]] = []
        possible = frozenset([0])
        while possible not in seen:
            if len(now := {actions[place] for place in possible}) > 1:
                return []
            seen[possible] = len(seen)
            played += now
            possible = frozenset(self._successors[list(possible)].ravel().tolist())
        loop = played[seen[possible] :]
        period = next(k for k in range(1, len(loop) + 1) if loop[k:] + loop[:k] == loop)
        return loop[period - 1 : period] + loop[: period - 1]

    def _deviate(self, forcing: Forcing, places: np.ndarray) -> list[Deviation]:
        flows = figures(self._world, self._outcomes) * self.shares[:, None]
        before = np.zeros_like(flows)
        np.add.at(before, self._successors, flows[:, None] / self._successors.shape[1])
        before = before[places] / self.shares[places, None]
        on_path = self._outcomes[:, 0] % self.env.game.n_joint
        paired, discount = PairedPlay(self._world, forcing), self.discounts[forcing.firm]
        found = paired.deviations(self._positions[places], before, on_path, discount)
        if self._world.has_turns and forcing.periods == 1:
            return [self._at_best(each, place) for each, place in zip(found, places, strict=True)]
        return found

    def _at_best(self, deviation: Deviation, place: int) -> Deviation:
        """Count a tempting deviation as deterred if it loses even with the best play after it.

        A war in turns drives the deviator to prices that earn nothing whatever its rival does, so
        `retaliation`, which takes those prices as given, misses most of the cost.
        """
        if deviation.deterred or not deviation.lost or deviation.temptation <= self._tolerance:
            return deviation
        firm = deviation.firm
        worth = self._optima[firm][1][place]
        own = self._world.asked(self._positions[[place]])[0, firm]
        loses = worth[deviation.actions[1, firm]] < worth[own] - self._tolerance
        return replace(deviation, deterred=bool(loses))

    def _options(self, rows: np.ndarray, firm: int) -> tuple[np.ndarray, np.ndarray]:
        """The next positions `[row, action, shock]` and expected profits of all a firm could do."""
        world, count = self._world, self.market.shape[firm]
        markov.require_room(len(rows) * count * world.game.n_shocks)
        actions = world.asked(rows).repeat(count, axis=0)
        actions[:, firm] = np.tile(np.arange(count), len(rows))
        following, outcomes = world.step(rows.repeat(count, axis=0), actions)
        profits = world.game.ledger[outcomes, firm].mean(axis=1)
        return following.reshape(len(rows), count, -1, world.width), profits.reshape(-1, count)

    def _nothing_pays(self, rows: np.ndarray) -> bool:
        """Whether no deviation of one move pays in any of these positions."""
        world = self._world
        for firm, discount in enumerate(self.discounts):
            following, profits = self._options(rows, firm)
            chain = self._followed(following.reshape(-1, world.width))
            earned = world.game.ledger[world.step(chain.rows)[1], firm].mean(axis=1)
            values = markov.expected(earned, chain.successors, discount)[chain.starts]
            worth = profits + discount * values.reshape(following.shape[:3]).mean(axis=2)
            own = worth[np.arange(len(rows)), world.asked(rows)[:, firm]]
            if (worth.max(axis=1) > own + self._tolerance).any():
                return False
        return True

    @cached_property
    def _optima(self) -> list[tuple[BestResponse, np.ndarray]]:
        return [self._optimum(firm) for firm in self._firms]

    def _optimum(self, firm: int) -> tuple[BestResponse, np.ndarray]:
        """A firm's best response, and each action's worth with it."""
        world, count, discount = self._world, self.market.shape[firm], self.discounts[firm]
        branches = count * world.game.n_shocks
        chain = markov.explore(self._positions, lambda rows: self._options(rows, firm)[0], branches)
        profits = self._options(chain.rows, firm)[1]
        following = chain.successors.reshape(*profits.shape, -1)
        policy = world.asked(chain.rows)[:, firm]
        response, worth = markov.optimal(profits, following, policy, discount, self._tolerance)
        return BestResponse(*(part[chain.starts] for part in response)), worth[chain.starts]
