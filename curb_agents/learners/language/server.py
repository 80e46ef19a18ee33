"""An OpenAI-compatible server, reached through the `openai` client."""

import os
import re
from functools import cached_property
from typing import Any
from urllib.parse import urlsplit

from curb_agents.learners.language.transcript import Reply
from curb_envs import checks

OPENAI_URL = "https://api.openai.com/v1"
NO_KEY = "none"
"""The client insists on a key, which a local server ignores."""
SHORTEST_SECRET = 8
"""A shorter key, such as "1", could stand in a reply by chance."""
_TOO_LONG = re.compile(r"context.?(length|size|window)|too long|too many tokens", re.IGNORECASE)
_OF_SCHEMA = re.compile("response_format|schema|grammar", re.IGNORECASE)
_PLAIN_HEADERS = ("accept", "content-type", "user-agent", "authorization")


class Server:
    """The credentials in the environment go only to the server that the environment names.

    So neither a script nor an experiment file can send them elsewhere by giving a `base_url`.
    """

    def __init__(self, base_url: Any, api_key: Any, retries: int, timeout: float) -> None:
        if not (base_url is None or re.match(r"https?://[^/\s]", str(base_url))):
            raise ValueError("base_url is not an address: write it as 'http://localhost:8080/v1'.")
        key = api_key.strip() if isinstance(api_key, str) else api_key
        if not (key is None or (isinstance(key, str) and re.fullmatch("[ -~]*", key))):
            raise ValueError("api_key is not one line of ASCII text: copy the key again.")
        self._base_url, self._api_key = base_url and str(base_url), key
        self._settings: dict[str, Any] = {
            "max_retries": checks.integer("retries", retries),
            "timeout": checks.number("timeout", timeout, above=0),
        }
        self._takes_schema, self._needs_key = True, bool(key)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds no key."""
        return {k: v for k, v in vars(self).items() if k != "_client"} | {"_api_key": None}

    def ask(self, request: dict[str, Any], schema: dict[str, Any]) -> Reply:
        """The reply to a request's body. It follows the JSON `schema` if the server can do that."""
        checks.installed("openai", "llm", "A model on a server")
        import openai

        try:
            if self._takes_schema:
                form = {"name": "decision", "strict": True, "schema": schema}
                asked = {"response_format": {"type": "json_schema", "json_schema": form}}
                try:
                    return self._complete(asked | request)
                except openai.APIStatusError as error:
                    refused = error.status_code in (400, 422) or _OF_SCHEMA.search(error.message)
                    if not refused or _TOO_LONG.search(error.message):
                        raise
            reply = self._complete(request)
            self._takes_schema = False
            return reply
        except (openai.APIError, ValueError) as error:
            fault = self._explain(error, request["model"])
        # Raised out here, it holds no trace of the client's error, which may quote the key.
        raise ValueError(fault)

    @cached_property
    def _client(self) -> Any:
        import openai

        usual = (os.environ.get("OPENAI_BASE_URL") or OPENAI_URL).rstrip("/")
        url = (self._base_url or usual).rstrip("/")
        key = self._api_key or os.environ.get("OPENAI_API_KEY", "").strip() * (url == usual)
        if not key and url == OPENAI_URL:
            raise ValueError("set OPENAI_API_KEY, or name another server with base_url")
        if not key and self._needs_key:
            raise ValueError(
                "a copy in a pickle or another process has no api_key, so set OPENAI_BASE_URL and "
                "OPENAI_API_KEY"
            )
        key = key or NO_KEY
        own = {"Authorization": f"Bearer {key}"}
        client = openai.OpenAI(base_url=url, api_key=key, default_headers=own, **self._settings)
        # The client also fills headers from the environment, such as those of a gateway's key.
        others = [name for name in client.default_headers if name.lower() not in _PLAIN_HEADERS]
        left_out: Any = dict.fromkeys(others if url != usual else (), openai.Omit())
        return client.with_options(default_headers=left_out)

    def _complete(self, request: dict[str, Any]) -> Reply:
        body = {name: value for name, value in request.items() if value is not None}
        model, messages = body.pop("model"), body.pop("messages")
        answer = self._client.chat.completions.create(
            model=model, messages=messages, extra_body=body
        )
        if not getattr(answer, "choices", None):
            raise ValueError(f"check base_url, as this is no chat completion: {answer!r:.300}")
        (choice, *_), usage, key = answer.choices, answer.usage, self._client.api_key
        text = str(
            getattr(choice.message, "content", "") or getattr(choice.message, "refusal", "") or ""
        )
        counts = (getattr(usage, name, 0) or 0 for name in Reply._fields[2:])
        text = text.replace(key, "[key]") if len(key) >= SHORTEST_SECRET else text
        return Reply(text, choice.finish_reason, *counts)

    def _explain(self, error: Exception, model: str) -> str:
        import openai

        if "_client" not in vars(self):
            return f"No server can be asked for {model!r}: {error}."
        status, said = getattr(error, "status_code", 0), str(error)
        retried = f"after {self._settings['max_retries']} retries"
        if isinstance(error, openai.APITimeoutError):
            fault = f"did not answer in time, {retried}: raise timeout"
        elif isinstance(error, openai.APIConnectionError):
            fault = f"cannot be reached, {retried}: start it, or check base_url"
        elif status in (401, 403):
            fault = (
                "refused the key: pass the right api_key. OPENAI_API_KEY is sent only to OpenAI, "
                "or to the server that OPENAI_BASE_URL names"
            )
        elif status == 404:
            fault = f"has no model {model!r}: check its name, and that base_url ends in /v1"
        elif status == 413 or (status != 429 and _TOO_LONG.search(said)):
            fault = f"finds the prompt too long for {model!r}: lower history, or raise its context"
        elif status == 429 or status >= 500:
            fault = f"is overloaded, out of credit or failing, {retried}: wait, or raise retries"
        else:
            fault = "gave no reply: check model and options"
        if (key := self._client.api_key) != NO_KEY:
            said = said.replace(key, "[key]")
        place = urlsplit(str(self._client.base_url)).netloc.rpartition("@")[2]
        return f"The server at {place} {fault}. ({said:.500})"
