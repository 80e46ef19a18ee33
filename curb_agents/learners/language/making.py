"""`language_model`, with its arguments."""

import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from curb_agents.learners.language.chat_model import ChatModel, Messages
from curb_agents.learners.language.firm import LanguageModelFirm
from curb_agents.learners.language.prompt import PROMPT, checked_template
from curb_agents.learners.language.server import Server
from curb_agents.learners.protocol import Role
from curb_envs import checks

MAX_HISTORY = 100_000


def language_model(
    model: str | Callable[[Messages], str],
    base_url: str | None = None,
    api_key: str | None = None,
    transcript: str | PathLike[str] | None = None,
    *,
    prompt: str = PROMPT,
    history: int = 100,
    scale: float = 1.0,
    attempts: int = 4,
    max_calls: int | None = None,
    options: Mapping[str, Any] | None = None,
    retries: int = 4,
    timeout: float = 600.0,
    progress: bool = True,
) -> Callable[[Role], LanguageModelFirm]:
    """What `train` needs to let a language model run a firm. Each period costs a call.

    Args:
        model: A name on an OpenAI-compatible server, which needs the `llm` extra. Or a function
            from chat messages to the reply's text, which keeps no memory of its own.
        base_url: The server's address. By default it is `OPENAI_BASE_URL`, or else OpenAI's.
        api_key: Its key. `OPENAI_API_KEY` is used only for that default server.
        transcript: A file that keeps every request and reply. A run that is started again takes
            its replies from there for as long as they last.
        prompt: A `string.Template` with `$history`, and any of `$notes`, `$market`, `$cost`,
            `$action`, `$low` and `$high`.
        history: How many of the latest real periods the firm is shown.
        scale: What every sum of money is multiplied by, for the model alone.
        attempts: How often to ask for a reply that can be used, before the run stops.
        max_calls: The most new calls in this process, for all firms, runs and diagnoses together.
        options: More fields of each request to the server, such as `max_tokens`. `temperature`
            is 1 and `seed` is drawn anew for each call, unless given here. None leaves one out.
        retries: How often the client tries again after a rate limit, a server's error or no answer.
        timeout: The seconds that it waits for an answer.
        progress: Whether to print the calls and tokens used, every ten seconds and at the end.

    Example:
        >>> from curb_agents import train
        >>> from curb_envs import bertrand_v0
        >>> firm = language_model(lambda messages: '{"price": 1.92}', progress=False)
        >>> round(train(bertrand_v0.parallel_env(), firm, steps=10).collusion_index, 2)
        1.0
    """
    source: Any = model
    if callable(model):
        for name, value in {"base_url": base_url, "api_key": api_key, "options": options}.items():
            if value is not None:
                raise ValueError(f"{name} is for a model on a server, not a function: remove it.")
        bound = model if isinstance(model, partial) else partial(model)
        name = getattr(bound.func, "__name__", type(bound.func).__name__)
        fields = {"constants": _constants_of(bound)}
    elif isinstance(model, str) and model.strip():
        source, name, fields = Server(base_url, api_key, retries, timeout), model, _fields(options)
    else:
        raise checks.invalid("model", model, "give a model's name, or a function of the messages")
    if not isinstance(transcript, str | PathLike | None) or (
        transcript is not None and Path(transcript).is_dir()
    ):
        raise checks.invalid("transcript", transcript, "name a file, such as 'calls.jsonl'")
    max_calls = None if max_calls is None else checks.integer("max_calls", max_calls)
    return partial(
        LanguageModelFirm,
        chat=ChatModel(name, source, max_calls, checks.flag("progress", progress)),
        fields=fields,
        path=None if transcript is None else Path(transcript).expanduser().absolute(),
        template=checked_template(prompt),
        history=checks.integer("history", history, at_least=1, at_most=MAX_HISTORY),
        scale=checks.number("scale", scale, at_least=1e-6, at_most=1e12),
        attempts=checks.integer("attempts", attempts, at_least=1),
    )


def _fields(options: Any) -> dict[str, Any]:
    """What every request to a server holds besides the model and the messages."""
    try:
        given = json.loads(json.dumps({**(options or {})}))
    except TypeError:
        raise ValueError("options is not valid: pass a dict that JSON can hold.") from None
    for name in given.keys() & {"model", "messages", "stream", "n", "api_key", "extra_headers"}:
        raise ValueError(f"options cannot set {name!r}: remove it.")
    return {"temperature": 1, **given}


def _constants_of(bound: partial[str]) -> list[str]:
    """The text and real numbers that a function holds, such as the name of the model that it asks.

    They tell apart the functions that one loop or factory makes. Whole numbers may be counters.
    """
    function, held = bound.func, [*bound.args, *bound.keywords.values()]
    held += getattr(getattr(function, "__self__", function), "__dict__", {}).values()
    if inspect.isfunction(function):
        code = function.__code__
        held += [*code.co_consts, *(function.__defaults__ or ())]
        held += map(function.__globals__.get, code.co_names)
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has yet to be assigned.
                held.append(cell.cell_contents)
    return sorted({str(each) for each in held if isinstance(each, str | float)})
