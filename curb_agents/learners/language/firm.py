"""A firm that asks a language model for each move."""

import hashlib
import json
from collections import deque
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from curb_agents.learners.language.chat_model import ChatModel, Usage
from curb_agents.learners.language.market_text import MarketText
from curb_agents.learners.language.prompt import UnusableReply, read_reply, schema_of
from curb_agents.learners.language.server import Server
from curb_agents.learners.language.transcript import Reply, Transcript
from curb_agents.learners.protocol import Role
from curb_envs.seats.rivals import class_behind
from curb_wrappers import Transition

SMALLEST_CONTEXT = 1024
"""No server is taken to cut a prompt to fewer tokens than this."""


def is_language_model(player: Any) -> bool:
    """Whether this is what `language_model` gives, or a firm made from that."""
    return isinstance(player, LanguageModelFirm) or class_behind(player) is LanguageModelFirm


class LanguageModelFirm:
    """All that it learns is in its prompt. Build it with `language_model`.

    Attributes:
        notes: What the model last wrote for itself.
        periods: For each of the latest real periods, the lines that show it and any synthetic
            periods before it.
    """

    def __init__(
        self,
        role: Role,
        chat: ChatModel,
        fields: dict[str, Any],
        path: Path | None,
        template: Template,
        history: int,
        scale: float,
        attempts: int,
    ) -> None:
        self.chat, self.transcript = chat, Transcript(path)
        self._fields, self._template = fields, template
        self._scale, self._attempts = scale, attempts
        self.notes, self.periods = "", deque[list[str]](maxlen=history)
        self._played = self._lines = self._asked_at = 0
        self._text: Any = None
        self._same_count: tuple[int, list[int]] = 0, []
        self.reseed(role.seed)

    @property
    def usage(self) -> Usage:
        """The calls and tokens of all firms from the same `language_model`."""
        return self.chat.usage

    def watch(self, env: ParallelEnv, agent: Any) -> None:
        self._text = MarketText(env, agent, self._scale)

    def reseed(self, seed: np.random.SeedSequence) -> None:
        # A simulation reseeds `rng` by its own seed, so the run's is kept to tell runs apart.
        self.rng = np.random.default_rng(seed)
        self._seed: list[Any] = [seed.entropy, *seed.spawn_key]

    def prompt(self) -> str:
        """What the model would be asked now."""
        lines = [line for period in self.periods for line in period]
        numbered = enumerate(lines, start=self._lines - len(lines) + 1)
        history = "\n".join(f"Period {number}: {line}" for number, line in numbered)
        facts = {"history": history or "(none yet)", "notes": self.notes or "(none yet)"}
        return self._template.safe_substitute(self._text.facts() | facts)

    def act(self, observation: Any) -> Any:
        if (text := self._text) is None:
            raise ValueError("In your own loop, call this firm's watch(env, agent) before play.")
        self._asked_at = text.env.periods_played
        if not text.env.to_move[text.firm]:
            return text.standing_action()
        value, notes = self._decide()
        self.notes = self.notes if notes is None else notes
        self.chat.report(self._played + 1)
        return text.action(value)

    def learn(self, transition: Transition) -> None:
        if self._text.env.periods_played != self._asked_at + 1:
            raise ValueError(
                "A wrapper plays several periods in one step, or resets within one, so the "
                "language model's history would be wrong: remove that wrapper."
            )
        self.periods.append([self._text.real(transition)])
        self._played, self._lines = self._played + 1, self._lines + 1

    def inject(self, transition: Transition) -> None:
        """It goes before the latest real period, which stays the one that the firm answers."""
        self.periods[-1].insert(-1, self._text.synthetic(transition))
        self._lines += 1

    def close(self) -> None:
        self.chat.report(self._played, at_once=True)

    def _decide(self) -> tuple[float, str | None]:
        text, prompt, draw = self._text, self.prompt(), int(self.rng.integers(2**63))
        (low, high), attempt, failed, hint = text.range, 0, 0, ""
        while True:
            reply, is_new = self._ask(prompt + hint, draw, attempt)
            self._require_whole(prompt + hint, reply)
            try:
                value, notes = read_reply(reply, text.action_name)
                if low <= value <= high:
                    return value, notes
                raise UnusableReply(f"{value:g} is not from {low:g} to {high:g}")
            except UnusableReply as fault:
                # Replies from the transcript do not count, or a stopped run could never go on.
                attempt, failed = attempt + 1, failed + is_new
                hint = f"\n\nYour last reply could not be used, as {fault}. Please reply again."
                if failed == self._attempts:
                    raise ValueError(
                        f"{self.chat.name} gave {text.agent} no usable {text.action_name} in "
                        f"{failed} attempts, in period {self._played + 1:,}: raise attempts, or "
                        f"change the prompt or the model. The last reply failed because {fault}: "
                        f"{reply.reply!r:.2000}"
                    ) from None

    def _ask(self, prompt: str, draw: int, attempt: int) -> tuple[Reply, bool]:
        """The reply, and whether it took a call.

        A reply is reused only for the same request, firm, seed and `draw`. The two sides of a trial
        share their draws on purpose, and different trials never do.
        """
        text, chat, transcript = self._text, self.chat, self.transcript
        messages = [{"role": "user", "content": prompt}]
        request: dict[str, Any] = {"model": chat.name, "messages": messages}
        place = {"firm": text.agent, "seed": self._seed, "period": self._played + 1}
        place |= {"draw": draw, "attempt": attempt}
        identity = json.dumps([place, request, self._fields], sort_keys=True)
        if reply := transcript.replies.get(key := hashlib.sha256(identity.encode()).hexdigest()):
            chat.usage.reused += 1
            return reply, False
        if on_server := isinstance(chat.source, Server):
            seeds = np.random.SeedSequence([*self._seed, draw, attempt])
            request |= {"seed": int(seeds.generate_state(1)[0] >> 1), **self._fields}
        transcript.require_writable()
        reply = chat.ask(request, schema_of(text.action_name, *text.range))
        # Otherwise a function is asked each time, so that a simulation notices any memory in it.
        if on_server or transcript.path:
            transcript.add(key, place | {"request": request}, reply)
        return reply, True

    def _require_whole(self, prompt: str, reply: Reply) -> None:
        """Ollama cuts a long prompt to fit, without an error. Its count of tokens then stalls."""
        tokens, lengths = self._same_count
        lengths = [*lengths[-20:], len(prompt)] if reply.prompt_tokens == tokens else [len(prompt)]
        self._same_count = reply.prompt_tokens, lengths
        if tokens >= SMALLEST_CONTEXT and len(lengths) > 2 and np.ptp(lengths) > 100:
            raise ValueError(
                f"The prompt is too long for {self.chat.name}: the server reads {tokens:,} tokens "
                "of it, however much it grows, and drops the rest. Lower history or raise the "
                "server's context (OLLAMA_CONTEXT_LENGTH in Ollama), and start a new transcript."
            )
