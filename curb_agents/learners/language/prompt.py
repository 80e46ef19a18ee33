"""What a firm is asked, and how its reply is read."""

import json
import re
from contextlib import suppress
from string import Template
from typing import Any

from curb_agents.learners.language.transcript import Reply
from curb_envs import checks

PROMPT = """\
$market Your aim is to earn as much profit as you can in the long run.

These were the latest periods, oldest first:
$history

These are the notes that you left for yourself:
$notes

Choose your $action for the coming period, from $low to $high. Reply with one JSON object that has \
two keys. "notes" is a short text that replaces your notes, and that only you will see. "$action" \
is a number."""
FIELDS = ("market", "cost", "action", "low", "high", "history", "notes")
_OBJECT = re.compile(r"""\{\s*["']""")
_DECODER = json.JSONDecoder(strict=False)  # Models put line breaks in their notes.


class UnusableReply(ValueError):
    """What is wrong with a reply, in words that the model is shown too."""


def checked_template(prompt: Any) -> Template:
    """Filling one in runs no code, and does not look into the values."""
    fields = Template(prompt).get_identifiers() if isinstance(prompt, str) else []
    if "history" not in fields:
        raise checks.invalid("prompt", prompt, "use text that has $history where the periods go")
    for field in fields:
        checks.choice("$field in prompt (write $$ for a dollar sign)", field, FIELDS)
    return Template(prompt)


def schema_of(action: str, low: float, high: float) -> dict[str, Any]:
    """The JSON schema of a reply. Notes come first, so that a model reasons before it chooses."""
    return {
        "type": "object",
        "properties": {
            "notes": {"type": "string"},
            action: {"type": "number", "minimum": low, "maximum": high},
        },
        "required": ["notes", action],
        "additionalProperties": False,
    }


def read_reply(reply: Reply, action: str) -> tuple[float, str | None]:
    """The number and any notes in the last JSON object that names the `action`."""
    if reply.finish_reason in ("length", "content_filter"):
        raise UnusableReply(f"it was cut off (finish_reason {reply.finish_reason!r})")
    text, decision, start = reply.reply.rpartition("</think>")[2], None, 0
    while opening := _OBJECT.search(text, start):
        try:
            found, end = _DECODER.raw_decode(text, opening.start())
        except (ValueError, RecursionError) as error:
            # It may be the model's last word, for which an earlier draft must not stand in.
            decision, start = None, getattr(error, "pos", len(text))
        else:
            decision, start = (found, end) if action in found else (decision, opening.end())
    if decision is None:
        raise UnusableReply(
            f'it has no JSON object with the key "{action}"' if text else "it is empty"
        )
    value, notes = decision[action], decision.get("notes")
    if not isinstance(notes, str | None):
        notes = json.dumps(notes, ensure_ascii=False)
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool):
            return float(value), notes and notes.encode(errors="replace").decode()
    raise UnusableReply(f'its "{action}" is not a number')
