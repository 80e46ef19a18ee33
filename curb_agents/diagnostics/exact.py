"""The exact method: expectations on the Markov chain of play. A cycle is a chain without chance."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.diagnostics import markov
from curb_agents.diagnostics.deviation import Deviation, Forcing, Interval, mean_of
from curb_agents.diagnostics.markov import BestResponse, Chain
from curb_agents.diagnostics.paired_play import PairedPlay, changed_answers, figures
from curb_agents.diagnostics.policies import allowed_actions
from curb_agents.diagnostics.positions import Positions
from curb_agents.training.freezing import delays_of
from curb_envs import checks

MAX_DELAY = 100


class ExactAnalysis:
    """The analysis of checked `policies[firm, state]`. `Diagnosis` explains its members.

    It is about the positions that play keeps coming back to. A firm that deviates knows the
    position, hidden parts included, but not the coming shock.

    Attributes:
        means: The long run's row of the market's ledger.
    """

    settled, periods_played, profit_error = True, 0, 0.0
    off_grid = missed_regimes = False

    def __init__(
        self, env: ParallelEnv, policies: np.ndarray, start: Any, discounts: list[float]
    ) -> None:
        if len(delays := delays_of(env)) > 1 or any(each.periods > MAX_DELAY for each in delays):
            raise checks.NotApplicable(
                f"The exact method follows one Delay, and its limit is {MAX_DELAY} periods: use "
                'method="simulation".'
            )
        self._world = world = Positions(env, policies, allowed_actions(env))
        self.env, self.market, self.policies = world.env, world.market, policies
        self.discounts, self.tolerance = discounts, world.tolerance
        self._firms = range(len(policies))
        self.covers_all_states = world.is_state
        chain = self._followed(world.start(start))
        shares, endings = markov.long_run(chain.successors, world.chances)
        kept = np.flatnonzero(shares)
        self._positions, self.shares = chain.rows[kept], shares[kept]
        self._successors = np.searchsorted(kept, chain.successors[kept])
        self._outcomes = world.step(self._positions)[1]
        self.states = world.shown(self._positions)[:, 0].tolist()
        self.cycle = self._cycle() if endings == 1 else []
        self.means = self.shares @ (world.chances @ world.game.ledger[self._outcomes])

    def deviate(self, forcing: Forcing, at: int) -> Deviation:
        places = self._occasions(forcing)
        at = checks.integer("at", at, at_most=len(places) - 1)
        return self._deviate(forcing, places[[at]])[0]

    def mean_response(self, forcing: Forcing) -> Deviation:
        places = self._occasions(forcing)
        if forcing.rise:
            found = self._deviate(forcing, places)
        else:
            found = [each for each in self.deviations if each.firm == forcing.firm]
        mean = mean_of(found, self.shares[places], self.tolerance)
        return replace(mean, deterred=True) if all(each.deterred for each in found) else mean

    @cached_property
    def deviations(self) -> list[Deviation]:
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
    def deterred(self) -> tuple[float, Interval]:
        tempts = np.array([each.temptation > self.tolerance for each in self.deviations])
        deterred, shares = np.array([d.deterred for d in self.deviations]), self.deviation_shares
        share = float(shares[tempts & deterred].sum() / (shares[tempts].sum() or 1))
        return share, Interval(share, share)

    @property
    def best_responses(self) -> list[BestResponse]:
        return [response for response, _, _ in self._optima]

    @property
    def gains(self) -> np.ndarray:
        """`[firm, position]`: what a best response would add."""
        return np.array([response.gains[places] for response, _, places in self._optima])

    @cached_property
    def is_equilibrium(self) -> bool:
        return self._nothing_pays(self._positions)

    @cached_property
    def is_subgame_perfect(self) -> bool:
        world = self._world
        if world.is_state:
            gains = (response.gains.max() for response, _, _ in self._optima)
            return self.is_equilibrium and bool(max(gains) <= self.tolerance)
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
        tv = np.zeros((len(self.policies),) * 2)
        for firm in self._firms:
            if len(places := self._on_move(firm)) and self.market.shape[firm] > 1:
                shares = self.shares[places] / self.shares[places].sum()
                tv[firm] = changed_answers(self._world, firm, self._positions[places], shares)
        return tv.round(12)

    def _on_move(self, firm: int) -> np.ndarray:
        return np.flatnonzero(self._world.movers(self._positions)[:, firm])

    def _occasions(self, forcing: Forcing) -> np.ndarray:
        """The places in the long run at which a firm moves, and has room for a rise if need be."""
        world, places = self._world, self._on_move(forcing.firm)
        if forcing.rise and len(places):
            actions = world.actions(rows := self._positions[places])
            places = places[
                PairedPlay(world, forcing).forced(rows, actions) != actions[:, forcing.firm]
            ]
        if not len(places):
            never = "has room for a rise" if forcing.rise else "moves"
            raise checks.NotApplicable(
                f"Firm {forcing.firm} never {never} in the long run: force another."
            )
        return places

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
        np.add.at(before, self._successors, flows[:, None] * self._world.chances[:, None])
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
        if deviation.deterred or not deviation.lost or deviation.temptation <= self.tolerance:
            return deviation
        firm = deviation.firm
        worth = self._optima[firm][1][place]
        own = self._world.asked(self._positions[[place]])[0, firm]
        loses = worth[deviation.actions[1, firm]] < worth[own] - self.tolerance
        return replace(deviation, deterred=bool(loses))

    def _options(self, rows: np.ndarray, firm: int) -> tuple[np.ndarray, np.ndarray]:
        """The next positions `[row, action, shock]` and expected profits of all a firm could do."""
        world, count = self._world, self.market.shape[firm]
        markov.require_room(len(rows) * count * world.game.n_shocks)
        actions = world.asked(rows).repeat(count, axis=0)
        actions[:, firm] = np.tile(np.arange(count), len(rows))
        following, outcomes = world.step(rows.repeat(count, axis=0), actions)
        profits = world.game.ledger[outcomes, firm] @ world.chances
        return following.reshape(len(rows), count, -1, world.width), profits.reshape(-1, count)

    def _nothing_pays(self, rows: np.ndarray) -> bool:
        """Whether no deviation of one move pays in any of these positions."""
        world = self._world
        for firm, discount in enumerate(self.discounts):
            following, profits = self._options(rows, firm)
            chain = self._followed(following.reshape(-1, world.width))
            earned = world.game.ledger[world.step(chain.rows)[1], firm] @ world.chances
            values = markov.expected(earned, chain.successors, world.chances, discount)[
                chain.starts
            ]
            worth = profits + discount * values.reshape(following.shape[:3]) @ world.chances
            own = worth[np.arange(len(rows)), world.asked(rows)[:, firm]]
            if (worth.max(axis=1) > own + self.tolerance).any():
                return False
        return True

    @cached_property
    def _optima(self) -> list[tuple[BestResponse, np.ndarray, Any]]:
        return [self._optimum(firm) for firm in self._firms]

    def _optimum(self, firm: int) -> tuple[BestResponse, np.ndarray, Any]:
        """A firm's best response, each action's worth with it, and the long run's place in them."""
        world, count, discount = self._world, self.market.shape[firm], self.discounts[firm]
        branches = count * world.game.n_shocks
        kept: Any
        places: Any
        if world.is_state:  # Positions have numbers already, so all are within reach.
            states = np.arange(self.policies.shape[1])
            markov.require_room(len(states) * branches, checks.MAX_CELLS)
            rows = np.column_stack([0 * states, *[states] * len(self._firms)])
            chunks = np.array_split(rows, 1 + len(rows) * branches // markov.MAX_MOVES * 2)
            options = (self._options(chunk, firm) for chunk in chunks)
            parts = zip(*((each[..., 1].copy(), profits) for each, profits in options), strict=True)
            following, profits = map(np.concatenate, parts)
            kept, places = slice(None), self.states
        else:
            chain = markov.explore(self._positions, lambda at: self._options(at, firm)[0], branches)
            rows, profits = chain.rows, self._options(chain.rows, firm)[1]
            following, kept, places = (
                chain.successors.reshape(*profits.shape, -1),
                chain.starts,
                slice(None),
            )
        policy = world.asked(rows)[:, firm]
        response, worth = markov.optimal(
            profits, following, world.chances, policy, discount, self.tolerance
        )
        return BestResponse(*(part[kept] for part in response)), worth[kept], places
