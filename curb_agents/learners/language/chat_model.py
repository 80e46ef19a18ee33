"""The one model behind any number of firms and their copies, and what it has cost."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from curb_agents.learners.language.server import Server
from curb_agents.learners.language.transcript import Reply

Messages = list[dict[str, str]]
REPORT_EVERY = 10.0
"""Seconds between lines of progress."""


@dataclass
class Usage:
    """The `calls` made with their tokens, and the replies that were `reused` at no cost."""

    calls: int = 0
    reused: int = 0
    prompt_tokens: int = 0
    completion_tokens: int = 0

    def __str__(self) -> str:
        tokens = f" ({self.prompt_tokens:,} tokens read, {self.completion_tokens:,} written)"
        counted = self.prompt_tokens + self.completion_tokens > 0
        return f"{self.calls:,} calls{tokens * counted}, {self.reused:,} replies reused"


class ChatModel:
    """A server's model or a function. It keeps no memory of play, so copies of a firm share it."""

    def __init__(
        self,
        name: str,
        source: Server | Callable[[Messages], str],
        max_calls: int | None,
        progress: bool,
    ) -> None:
        self.name, self.source, self.usage = name, source, Usage()
        self.max_calls, self._progress = max_calls, progress
        self._reported, self._reported_at = str(self.usage), time.monotonic()

    def __repr__(self) -> str:
        return f"<model {self.name}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def ask(self, request: dict[str, Any], schema: dict[str, Any]) -> Reply:
        if self.usage.calls == self.max_calls:
            raise ValueError(
                f"{self.name} has had its max_calls={self.max_calls:,}: raise it. With a "
                "transcript, the run then goes on from here."
            )
        if isinstance(self.source, Server):
            reply = self.source.ask(request, schema)
        elif isinstance(text := self.source([dict(m) for m in request["messages"]]), str | None):
            reply = Reply(text or "")
        else:
            raise ValueError(f"{self.name} returned {text!r:.80}: return the reply as text.")
        self.usage.calls += 1
        self.usage.prompt_tokens += reply.prompt_tokens
        self.usage.completion_tokens += reply.completion_tokens
        return reply

    def report(self, period: int, at_once: bool = False) -> None:
        """Now and then, say how far play has come and what it has cost."""
        now = time.monotonic()
        due = at_once or now > self._reported_at + REPORT_EVERY
        if self._progress and due and str(self.usage) != self._reported:
            self._reported, self._reported_at = str(self.usage), now
            print(f"{self.name}, period {period:,}: {self.usage}", file=sys.stderr)
