"""A real small model behind Ollama, on loopback. `make test-language-model` runs this.

The model has 135 million parameters. It tests the plumbing, and says nothing about collusion.
"""

import json
import os
import shutil
import socket
import subprocess
import time

import numpy as np
import pytest

from curb_agents import language_model, train
from curb_envs import bertrand_v0
from curb_wrappers import CURB, Continuous

WEIGHTS = os.environ.get("MODEL_FOLDER")
pytestmark = pytest.mark.skipif(not WEIGHTS, reason="run by `make test-language-model`")


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    assert shutil.which("ollama"), "Install Ollama, from ollama.com or conda-forge."
    home = tmp_path_factory.mktemp("ollama")
    with socket.create_server(("127.0.0.1", 0)) as free:
        host = f"127.0.0.1:{free.getsockname()[1]}"
    own = {"HOST": host, "MODELS": str(home), "NO_CLOUD": "1", "CONTEXT_LENGTH": "2048"}
    env = os.environ | {"HOME": str(home)} | {f"OLLAMA_{k}": v for k, v in own.items()}
    (home / "Modelfile").write_text(f"FROM {WEIGHTS}\n")
    quiet = {"env": env, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["ollama", "serve"], **quiet) as server:
        try:
            for _ in range(60):
                if subprocess.run(["ollama", "list"], check=False, **quiet).returncode == 0:
                    break
                time.sleep(0.5)
            subprocess.run(["ollama", "create", "small"], cwd=home, check=True, **quiet)
            yield f"http://{host}/v1"
        finally:
            server.terminate()


def market():
    return bertrand_v0.parallel_env(grid=np.linspace(1, 4, 31))


def test_twenty_periods_under_curb_and_their_replay(url, tmp_path):
    env, path = (
        Continuous(CURB(market(), inject_every=10, inject_count=2)),
        tmp_path / "calls.jsonl",
    )
    options = {"transcript": path, "history": 10, "attempts": 20, "options": {"max_tokens": 100}}
    result = train(env, language_model("small", url, **options), steps=20)
    usage = result.learners["firm_0"].usage
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    print(f"\nindex {result.collusion_index:.2f}, prices {result.actions}; {usage}")
    assert 40 <= usage.calls == len(lines) and usage.prompt_tokens > 100 * usage.calls
    for line in lines:  # The server kept to the schema.
        assert line["finish_reason"] == "length" or [*json.loads(line["reply"])] == [
            "notes",
            "price",
        ]
    again = train(env, language_model("small", url, max_calls=0, **options), steps=20)
    assert np.array_equal(again.curves.actions, result.curves.actions)


def test_a_missing_model(url):
    with pytest.raises(ValueError, match="has no model 'absent'"):
        train(market(), language_model("absent", url), steps=1)


def test_a_prompt_that_the_server_cuts_short(url):
    prompt = "$market " * 70 + "\n$history\nChoose a $action from $low to $high, as JSON."
    firm = language_model("small", url, prompt=prompt, attempts=20, options={"max_tokens": 100})
    with pytest.raises(ValueError, match="prompt is too long"):
        train(market(), [firm, "nash"], steps=20)
