"""A language model behind a mock server on loopback, which answers as OpenAI's and others do."""

import json
import pickle
import shlex
import socket
import sys
import threading
import traceback
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import curb_cli
from curb_agents import diagnose, language_model, train, train_many
from curb_benchmarks.sweeps import executors
from curb_envs import bertrand_v0
from curb_wrappers import Continuous

KEY = "sk-secret-0123456789"


def completion(text, finish="stop", tokens=50):
    message = {"role": "assistant", "content": text}
    usage = {"prompt_tokens": tokens, "completion_tokens": 7}
    return 200, {"choices": [{"message": message, "finish_reason": finish}], "usage": usage}


def refusal(status, message):
    return status, {"error": {"message": message}}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, server = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server
        server.bodies.append(body)
        server.headers.append(str(self.headers))
        status, answer = server.queued.pop(0) if server.queued else server.answer(body)
        self.send_response(status)
        self.send_header("Content-Type", "text/html" if type(answer) is str else "application/json")
        self.send_header("retry-after-ms", "1")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Its prices never repeat, so that a reply which is used twice would show."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    monkeypatch.setenv("OPENAI_BASE_URL", dead_url())
    with HTTPServer(("127.0.0.1", 0), Handler) as mock:
        mock.url = f"http://127.0.0.1:{mock.server_port}/v1"
        mock.bodies, mock.headers, mock.queued, rng = [], [], [], np.random.default_rng(0)
        mock.answer = lambda body: completion(json.dumps({"price": rng.uniform(1.5, 1.9)}))
        threading.Thread(target=mock.serve_forever, args=[0.01], daemon=True).start()
        yield mock
        mock.shutdown()


def dead_url():
    with socket.create_server(("127.0.0.1", 0)) as closed:
        return f"http://127.0.0.1:{closed.getsockname()[1]}/v1"


def play(url, steps=3, seed=0, name="tiny", **options):
    options = {"api_key": KEY, "transcript": "calls.jsonl", **options}
    env = Continuous(bertrand_v0.parallel_env())
    return train(env, language_model(name, url, **options), steps, seed)


def entries(path="calls.jsonl"):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def test_a_request_and_its_entry(server, capsys):
    result = play(server.url, options={"max_tokens": 99, "temperature": None})
    body, entry = server.bodies[-1], entries()[-1]
    assert body.pop("response_format")["json_schema"]["schema"]["required"] == ["notes", "price"]
    assert body.keys() == {"model", "messages", "seed", "max_tokens"}
    assert entry["request"] == body | {"temperature": None} and KEY in server.headers[0]
    assert (entry["format_version"], entry["firm"], entry["period"]) == (1, "firm_1", 3)
    assert result.actions[1] == pytest.approx(json.loads(entry["reply"])["price"], abs=1e-6)
    told = "tiny, period 3: 6 calls (300 tokens read, 42 written), 0 replies reused\n"
    assert capsys.readouterr().err == told


def test_rate_limits_and_server_errors_are_retried(server):
    server.queued += [refusal(429, "Slow down."), refusal(500, "Oops."), refusal(503, "Loading.")]
    assert play(server.url).learners["firm_0"].usage.calls == len(entries()) == 6
    assert len(server.bodies) == 9


@pytest.mark.parametrize(
    ("answer", "told", "sent"),
    [
        (refusal(401, f"Incorrect API key provided: {KEY}"), "refused the key", 1),
        (refusal(404, "The model does not exist."), "has no model 'tiny'", 1),
        (refusal(400, "This model's maximum context length is 8 tokens."), "prompt too long", 1),
        (refusal(400, "the request exceeds the available context size"), "prompt too long", 1),
        (refusal(400, "Unsupported value: 'temperature'"), "check model and options.*temper", 2),
        (refusal(429, "You exceeded your quota."), "after 4 retries.*quota", 5),
        (refusal(500, "Oops."), "after 4 retries", 5),
        ((200, "<html>Welcome</html>"), "no chat completion.*Welcome", 1),
        ((200, {"choices": []}), "no chat completion", 1),
        (completion(f"I will not, {KEY}"), r"no JSON object.*I will not, \[key\]", 4),
        (completion('{"price": 250}'), 'not from 1.435 to 1.963.*"price": 250', 4),
        (completion(None), "is empty", 4),
        (completion('{"price": 1.8} But on reflection', "length"), "cut off.*reflection", 4),
    ],
)
def test_a_fault_stops_the_run_which_then_resumes(server, answer, told, sent):
    server.queued += [completion('{"price": 1.6}')] * 3 + [answer] * sent
    with pytest.raises(ValueError, match=told) as raised:
        play(server.url)
    assert len(server.bodies) == 3 + sent and len(entries()) == 3 + 4 * (sent == 4)
    assert KEY not in "".join(traceback.format_exception(raised.value))
    assert KEY not in repr(raised.value.__context__) + Path("calls.jsonl").read_text()
    result = play(server.url)
    assert result.learners["firm_0"].usage.calls == 3
    assert result.curves.actions.ravel()[:3] == pytest.approx(1.6)


def test_a_dead_server_and_a_slow_one(server):
    play(server.url, steps=1)
    with pytest.raises(ValueError, match=r"at 127.0.0.1:\d+ cannot be reached") as raised:
        play(dead_url().replace("//", "//me:password@"), retries=0)
    assert len(entries()) == 2 and "password" not in str(raised.value)
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        pytest.raises(ValueError, match="did not answer in time"),
    ):
        play(f"http://127.0.0.1:{mute.getsockname()[1]}/v1", retries=0, timeout=0.05)


@pytest.mark.parametrize("answer", [refusal(400, "Unknown field"), refusal(500, "No grammars")])
def test_a_server_without_schemas_is_asked_for_one_once(server, answer):
    server.queued.append(answer)
    play(server.url, retries=0)
    assert ["response_format" in body for body in server.bodies] == [True] + [False] * 6


def test_a_prompt_that_is_cut_to_fit_is_noticed(server):
    def answer(body):
        return completion('{"price": 1.6}', tokens=min(len(body["messages"][0]["content"]), 2048))

    server.answer = answer
    play(server.url, steps=60, history=15, transcript=None)
    with pytest.raises(ValueError, match=r"prompt is too long.*2,048 tokens"):
        play(server.url, steps=60)


@pytest.mark.parametrize("lost", [0, 1, 30])
def test_a_capped_run_resumes_and_a_finished_one_replays(server, lost):
    with pytest.raises(ValueError, match="max_calls=7"):
        play(server.url, steps=10, max_calls=7)
    assert len(server.bodies) == len(entries()) == 7
    text = (path := Path("calls.jsonl")).read_bytes()
    path.write_bytes(text[: len(text) - lost])  # As when a process is killed in mid-line.
    finished = play(server.url, steps=10)
    assert len(entries()) == 20 and len(server.bodies) == 20 + (lost > 1)
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n\r\n"))
    replayed = play(dead_url(), steps=10, api_key=None, max_calls=0)
    assert np.array_equal(replayed.curves.actions, finished.curves.actions)


@pytest.mark.parametrize(
    ("text", "told"),
    [("my diary", "Line 1 of"), ('{"format_version": 2}\n', "version 2"), ("[]\n", "Line 1 of")],
)
def test_another_file_is_not_written_to(server, text, told):
    Path("calls.jsonl").write_text(text)
    with pytest.raises(ValueError, match=told):
        play(server.url)
    assert Path("calls.jsonl").read_text() == text and not server.bodies


def test_no_call_is_made_that_could_not_be_kept(server):
    Path("file").touch()
    with pytest.raises(OSError, match="file"):
        play(server.url, transcript="file/calls.jsonl")
    assert not server.bodies


def test_firms_seeds_and_models_share_no_reply(server):
    firm = language_model("tiny", server.url, transcript="calls.jsonl")
    results = train_many(Continuous(bertrand_v0.parallel_env()), firm, 1, seeds=3)
    results += [play(server.url, 1, name="other"), play(server.url, 1, options={"top_p": 0.5})]
    assert len({body["messages"][0]["content"] for body in server.bodies}) == 1
    assert len({price for each in results for price in each.actions}) == 10
    assert len({body["seed"] for body in server.bodies}) == 6


def test_the_key_is_in_no_result(server):
    firm = language_model("tiny", server.url, KEY)
    result = train(bertrand_v0.parallel_env(), firm, 2)
    assert KEY not in repr(firm) + repr(result) and KEY.encode() not in pickle.dumps((firm, result))
    with pytest.raises(ValueError, match="has no api_key"):
        train(bertrand_v0.parallel_env(), pickle.loads(pickle.dumps(firm)), 2)
    with pytest.raises(ValueError, match="api_key") as raised:
        language_model("tiny", server.url, f"{KEY}\n{KEY}")
    assert KEY not in str(raised.value)


@pytest.fixture
def sweep(monkeypatch, capsys):
    monkeypatch.setattr(executors, "processes", executors.threads)

    def run(text, status=0):
        Path("study.toml").write_text(text)
        monkeypatch.setattr(sys, "argv", shlex.split("curb run study.toml --jobs 1"))
        with pytest.raises(SystemExit) as ended:
            curb_cli.main()
        printed = " ".join("".join(capsys.readouterr()).split())
        assert ended.value.code == status, printed
        return printed

    return run


def study(url, more="", of_learner=""):
    table = f'name = "language_model"\nmodel = "tiny:1b"\nbase_url = "{url}"\n{of_learner}'
    return f"seeds = 2\nsteps = 5\n{more}\n[learner]\n{table}"


@pytest.mark.parametrize("named", [False, True])
def test_a_file_sends_credentials_only_where_the_user_has_named(server, sweep, monkeypatch, named):
    secrets = {"API_KEY": KEY, "ADMIN_KEY": KEY, "ORG_ID": KEY, "PROJECT_ID": KEY}
    secrets["CUSTOM_HEADERS"] = f"Authorization: Bearer {KEY}\nX-Gateway-Key: {KEY}"
    for name, value in (secrets | ({"BASE_URL": f"{server.url}/"} if named else {})).items():
        monkeypatch.setenv(f"OPENAI_{name}", value)
    printed = sweep(study(server.url))
    assert "diagnosed only if the experiment sets max_periods" in printed
    assert [KEY in headers for headers in server.headers] == [named] * 20
    stored = [path.read_bytes() for path in Path("results").rglob("*") if path.is_file()]
    assert KEY.encode() not in b"".join(stored) + printed.encode()


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"of_learner": f'api_key = "{KEY}"'}, "would be stored"),
        ({"of_learner": 'prompt = "$history ${OPENAI_API_KEY}"'}, "Unknown $field in prompt"),
        ({"more": "max_periods = 100"}, "allow at least 667"),
        ({"more": "grid = { steps = [5, 3_000_000] }"}, "or set the model's max_calls"),
    ],
)
def test_a_bad_file_costs_nothing(server, sweep, change, told):
    printed = sweep(study(server.url, **change), status=2)
    assert told in printed and KEY not in printed and not server.bodies


def test_a_sweep_pays_once_though_it_is_capped_diagnosed_later_and_cut_off(server, sweep):
    server.queued += [completion('{"price": 1.473}')] * 50 + [refusal(404, "Gone.")]
    server.answer = lambda body: completion('{"price": 1.473}')
    text = study(server.url, "learners = [{}, 1]").replace("= 2", "= 1", 1)
    assert "max_calls=3" in sweep(f"{text}max_calls = 3", status=1)
    sweep(text)
    assert "has no model" in sweep(f"max_periods = 667\n{text}", status=1)
    assert "Trained 1 runs" in sweep(f"max_periods = 667\n{text}")
    assert "Trained 0 runs" in sweep(f"max_periods = 667\n{text}")
    (path,) = Path("results").rglob("transcript.jsonl")
    assert len(entries(path)) == len(server.bodies) - 1 <= 5 + 667
    assert pd.read_csv("results/study/summary.csv").verdict.tolist() == ["competitive"]

    # The same seed and transcript give the same firm in Python, and the same diagnosis.
    firm, env = language_model("tiny:1b", transcript=path, max_calls=0), bertrand_v0.parallel_env()
    assert diagnose(env, train(env, [firm, 1], 5), max_periods=667).verdict == "competitive"
