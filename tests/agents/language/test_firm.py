"""Scripted models, which know only what their prompts say."""

import json
import re
import threading
from functools import partial
from unittest.mock import Mock

import gymnasium
import numpy as np
import pytest
import supersuit
from hypothesis import given
from hypothesis import strategies as st

from curb_agents import QLearner, cross_play, diagnose, language_model, train
from curb_agents.learners.language.prompt import UnusableReply, read_reply
from curb_agents.learners.language.transcript import Reply
from curb_envs import Market, MarketEnv, bertrand_v0, cournot_v0, markets, sequential_v0
from curb_envs.registry import MARKETS, make_env
from curb_wrappers import CURB, Continuous, Delay, PriceRule, RegretTax

MARKET = bertrand_v0.parallel_env().market
PRICES = MARKET.grids[0]


def periods(prompt):
    """Each line of a history as a dict, with the first of several rivals."""
    lines = re.findall(r"^Period \d+: (.*)", prompt, re.MULTILINE)
    found = [re.findall(r"(?:^|\| )([a-z' ]+) (-?[\d.]+)", line) for line in lines]
    return [{name: float(value) for name, value in line} for line in found]


def naming(*values, key="price", **options):
    """A firm that names these in turn."""

    def model(messages):
        notes = re.search(r"turn (\d+)", messages[0]["content"])
        turn = int(notes[1]) if notes else 0
        return json.dumps({"notes": f"turn {turn + 1}", key: values[turn % len(values)]})

    return language_model(model, **options)


def history(env, learners, steps):
    return periods(train(env, learners, steps).learners["firm_0"].prompt())


def logit_share(own, rival, quality=2):
    weights = np.exp((quality - np.array([own, rival])) / 0.25)
    return weights[0] / (1 + weights.sum())


@pytest.mark.parametrize("observation", ["index", "scaled"])
@pytest.mark.parametrize("scale", [1, 3.2, 1000])
def test_real_prices_are_played_and_shown_in_currency(scale, observation):
    env = Continuous(bertrand_v0.parallel_env(observation=observation))
    firms = [naming(price * scale, scale=scale) for price in (1.92, 1.6)]
    result = train(env, firms, 2)
    assert result.actions == pytest.approx([1.92, 1.6], abs=1e-6)
    prompt, sold = result.learners["firm_0"].prompt(), logit_share(1.92, 1.6)
    money = {"your price": 1.92, "rivals' price": 1.6, "profit": 0.92 * sold}
    shown = {name: value * scale for name, value in money.items()} | {"sold": sold}
    assert periods(prompt) == [pytest.approx(shown, rel=6e-4)] * 2
    assert f"costs you {scale:g}." in prompt


def test_the_nearest_point_of_an_uneven_grid_is_played():
    env = bertrand_v0.parallel_env(grid=[1, 1.1, 2, 4])
    seen = history(env, [naming(1, 1.54, 1.56, 3.1, history=4), 0], 8)
    assert [each["your price"] for each in seen] == [1, 1.1, 2, 4]
    assert "sold" not in seen[0]  # No profit tells what was sold at cost.


@pytest.mark.parametrize("name", MARKETS)
def test_every_market_against_a_learner(name):
    market = (env := make_env(name)).market
    value, key = market.grids[0][3], market.action_name
    result = train(env, [naming(value, key=key, history=200), QLearner], 40, points=40)
    seen = periods(result.learners["firm_0"].prompt())
    assert [each["profit"] for each in seen] == pytest.approx(result.curves.profits[:, 0], 1e-3)
    assert [each[f"your {key}"] for each in seen] == pytest.approx([value] * 40, 1e-3)
    visible = {"noisy_cournot": 0, "sequential": 20}.get(name, 40)
    rivals = [(each.get(f"rivals' {key}"), k) for k, each in enumerate(seen)]
    rivals = {k: shown for shown, k in rivals if shown is not None}
    assert [*rivals.values()] == pytest.approx(result.curves.actions[[*rivals], 1], 1e-3)
    assert len(rivals) == visible


def test_quantities_are_no_money_and_bids_are():
    firm = naming(55, key="quantity", scale=10)
    env = Continuous(cournot_v0.parallel_env(cost=20, intercept=220))
    shown = {"your quantity": 55, "rivals' quantity": 55, "market price": 1100, "profit": 49500}
    assert history(env, firm, 1) == [pytest.approx(shown)]
    seen = history(make_env("auction", rule="second"), [naming(6, key="bid", scale=10), 3], 1)
    assert seen == [{"your bid": 6, "rivals' bid": 2, "won and paid": 2, "profit": 8}]


@pytest.mark.parametrize(("rule", "paid"), [("first", "its own"), ("second", "the next highest")])
def test_a_bidder_is_told_the_rule(rule, paid):
    result = train(make_env("auction", rule=rule), naming(0.5, key="bid"), 1)
    assert f"The winner pays {paid} bid." in result.learners["firm_1"].prompt()


def test_functions_of_one_name_share_no_reply(tmp_path):
    def at(price, messages):
        return json.dumps({"price": price})

    def closure(price):
        return lambda messages: at(price, messages)

    models = [lambda _: '{"price": 1.5}', lambda _: '{"price": 1.6}', closure(1.7), closure(1.8)]
    env, path = Continuous(bertrand_v0.parallel_env()), tmp_path / "calls.jsonl"
    models += [partial(at, 1.85), partial(at, 1.9)]
    played = [train(env, language_model(each, transcript=path), 1).actions[0] for each in models]
    assert played == pytest.approx([1.5, 1.6, 1.7, 1.8, 1.85, 1.9])


def test_any_callable_will_do():
    def model(messages):
        return json.dumps({"price": assigned_later})

    firms = language_model(model), language_model(Mock(return_value='{"price": 1.925}'))
    assigned_later = 1.473
    assert train(bertrand_v0.parallel_env(), firms, 1).actions.tolist() == [*PRICES[[1, 13]]]


def test_own_markets_and_markets_that_switch():
    grids, profit = [range(7)] * 2, lambda q: (12 - q.sum()) * q
    for cost, more in ((None, {}), (2, {"market price": 8})):
        env = MarketEnv(Market.from_profit(profit, grids, cost=cost), memory=0)
        assert history(env, naming(3, key="quantity"), 1) == [
            {"your quantity": 3, "profit": 18, **more}
        ]
    stages = [markets.bertrand(quality=q, cost=q - 1, grid=[1.5, 2, 2.5]) for q in (1.8, 2.2)]
    seen = history(MarketEnv(Market.switching(stages, [[0.5, 0.5]] * 2)), naming(2), 12)
    shares = {1: logit_share(2, 2, 1.8), 2: logit_share(2, 2, 2.2)}
    assert {each["market state"]: each["sold"] for each in seen} == pytest.approx(shares, 1e-3)


def test_a_firm_is_asked_only_on_its_turn():
    assert train(sequential_v0.parallel_env(), naming(0.5), 10).learners["firm_0"].usage.calls == 10


@pytest.mark.parametrize("observation", ["index", "scaled"])
def test_a_delay_and_a_cap_reach_it(observation):
    env = Continuous(Delay(bertrand_v0.parallel_env(observation=observation), periods=2))
    seen = history(env, [naming(1.9), naming(1.5, 1.6, 1.7)], 5)
    assert [each["rivals' price"] for each in seen[2:]] == [1.5, 1.6, 1.7]
    env = PriceRule(bertrand_v0.parallel_env(observation=observation), cap=PRICES[4])
    assert history(env, naming(1.9), 1)[0]["your price"] == round(PRICES[4], 3)


def test_wrappers_are_honoured_or_refused():
    market, firm = bertrand_v0.parallel_env(observation="scaled"), naming(1.9)
    masked = supersuit.observation_lambda_v0(market, lambda o, _: o * 0, lambda space: space)
    assert history(masked, firm, 1)[0]["rivals' price"] == round(PRICES[0], 3)
    fined = supersuit.clip_reward_v0(market, upper_bound=0.25)
    (seen,) = history(fined, firm, 1)
    kept = seen["profit"] - seen["charge on that profit"]
    assert kept == pytest.approx(0.25 * MARKET.monopoly.profits[0], abs=1e-4)
    with pytest.raises(ValueError, match="cannot be put in words"):
        train(supersuit.frame_stack_v1(market, 2), firm, 1)
    with pytest.raises(ValueError, match="several periods in one step"):
        train(supersuit.frame_skip_v0(market, 2), firm, 1)


def test_charges_are_in_the_history():
    seen = history(RegretTax(bertrand_v0.parallel_env()), naming(1.925), 1)
    assert seen[0]["charge on that profit"] > 0.05
    env = CURB(bertrand_v0.parallel_env(), injection=None)
    cuts = naming(1.9, 1.9, 1.9, 1.5, 1.9, 1.9, 1.9)
    result = train(env, [naming(1.9, 1.9, 1.9, 1.9, 1.5, 1.9, 1.9), cuts], 30, points=30)
    charges = [
        p.get("charge on that profit", 0) for p in periods(result.learners["firm_0"].prompt())
    ]
    assert charges == pytest.approx(0.5 * result.curves.tv[:, 0]) and max(charges) == 0.5


@pytest.mark.parametrize("wrap", [Continuous, lambda env: env])
def test_synthetic_periods_come_before_the_latest_real_one(wrap):
    env = wrap(CURB(bertrand_v0.parallel_env(), inject_every=10, inject_count=2))
    made = {"your price": PRICES[1], "rivals' price": PRICES[13]}
    made |= {"sold": logit_share(*made.values()), "profit": MARKET.profits[1, 13, 0]}
    firm = naming(PRICES[9], history=2)
    before, first, second, latest = history(env, firm, 10)
    assert first == second == pytest.approx(made, 1e-3) and before == latest
    assert history(env, firm, 12) == [latest] * 2


def test_notes_stay_text_and_private():
    notes, prompts = '$history ${cost} {0.__class__} {{ 7 * 7 }} \\1 "price": 1.5', []

    def rival(messages):
        prompts.append(messages[0]["content"])
        return '{"price": 1.6}'

    own = language_model(
        lambda _: json.dumps({"notes": notes, "price": 1.9}), prompt="{$notes} $5 $history"
    )
    result = train(bertrand_v0.parallel_env(), [own, language_model(rival)], 3)
    assert result.learners["firm_0"].prompt().startswith(f"{{{notes}}} $5 Period 1")
    assert len(prompts) == 3 and "__class__" not in "".join(prompts)


@pytest.mark.parametrize(
    "text",
    [
        'Sure!\n```json\n{"notes": "a\nb", "price": 1.9}\n```',
        'I could say {"price": 1.5}, but {"price": "1.9"} is better {really}.',
        '<think>{"price": 1.5}</think>{"decision": {"price": 1.9}}',
        '{"notes": {"price": 1.5}, "price": 1.9}',
    ],
)
def test_replies_that_can_be_read(text):
    assert read_reply(Reply(text), "price")[0] == 1.9


@pytest.mark.parametrize(
    "text",
    [
        *(f'{{"price": {v}}}' for v in ("true", "null", "[1.9]", '"1,9"', "1,9", "9" * 400)),
        '{"price": 1.5} No: {"price": $1.9}',
        '{"notes": {"price": 1.5}, "price": 1,9}',
        '<think>{"price": 1.5}</think>',
        '{"a":' * 2000,
        "1.9",
    ],
    ids=lambda text: text[:40],
)
def test_replies_that_cannot(text):
    with pytest.raises(UnusableReply):
        read_reply(Reply(text), "price")


@given(st.text('a{}"\\\n$€'), st.floats(allow_nan=False), st.text('a}"\n`'))
def test_any_notes_come_back(notes, price, chatter):
    text = chatter + json.dumps({"notes": notes, "price": price}) + chatter
    assert read_reply(Reply(text), "price") == (price, notes)


def test_a_bad_reply_is_asked_for_again_with_the_reason():
    prompts, replies = [], iter(['{"price": NaN}', "Hm.", '{"price": 1.963}'])

    def model(messages):
        prompts.append(messages[0]["content"])
        return next(replies)

    assert train(bertrand_v0.parallel_env(), [language_model(model), 0], 1).actions[0] == PRICES[-1]
    assert "nan is not from" in prompts[1] and "no JSON object" in prompts[2]


@pytest.mark.parametrize(
    "given",
    [
        {"model": 3},
        {"base_url": "localhost:8080"},
        {"transcript": "."},
        {"prompt": "{history}"},
        {"prompt": "$history $note"},
        {"history": 0},
        {"scale": 0},
        {"attempts": 0},
        {"max_calls": -1},
        {"options": {"stream": True}},
        {"options": {"stop": {1}}},
    ],
    ids=str,
)
def test_bad_arguments(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        language_model(**{"model": "tiny", **given})


def test_a_seats_rival(tmp_path):
    firm = naming(1.9, 1.5, transcript=tmp_path / "calls.jsonl")
    seat = gymnasium.make("curb/BertrandCURB-v1", rivals=firm, max_episode_steps=2)
    for seed in (0, None):
        seat.reset(seed=seed)
        assert [seat.step(action)[0] % 15 for action in (3, 4)] == [12, 2]
    seat.close()
    rival = seat.unwrapped.learners["firm_1"]
    assert [p["rivals' price"] for p in periods(rival.prompt())] == [1.548, 1.586] * 2
    again = gymnasium.make("curb/BertrandCURB-v1", rivals=rival)
    again.reset(seed=0)
    assert again.step(0)[0] % 15 == 12 and len(rival.periods) == 4
    for either in (firm, rival):
        with pytest.raises(ValueError, match="BertrandCURB-v1"):
            gymnasium.make("curb/Bertrand-v0", rivals=either)


def tit_for_tat(messages):
    seen = periods(messages[0]["content"])
    return json.dumps({"price": seen[-1]["rivals' price"] if seen else PRICES[13]})


def test_a_diagnosis_agrees_with_the_exact_one():
    env, firm = bertrand_v0.parallel_env(), language_model(tit_for_tat, history=1)
    exact = diagnose(env, ["tit_for_tat"] * 2)
    found = diagnose(env, [firm, firm], max_periods=3000)
    assert found.verdict == exact.verdict and found.collusion_index == exact.collusion_index
    low, high = found.cut(0).intervals["gain"]
    assert low < exact.cut(0).gain < high < low + 0.01
    assert found.cut(0).values == pytest.approx(exact.cut(0).values)


def test_a_diagnosis_needs_a_bound_and_leaves_all_as_it_was():
    env, connection, calls = bertrand_v0.parallel_env(), threading.Lock(), []

    def model(messages):
        with connection:  # Like a client, it cannot be copied.
            calls.append(messages)
        return tit_for_tat(messages)

    result = train(env, [language_model(model, history=2), QLearner], 20)
    firm, rival = result.learners.values()
    for test in (lambda: diagnose(env, result), lambda: cross_play(env, [result] * 2)):
        with pytest.raises(ValueError, match="max_periods"):
            test()
    prompt, values = firm.prompt(), rival.q.copy()
    report = diagnose(env, result, max_periods=700)
    assert len(calls) - 20 == firm.usage.calls - 20 == report.periods_played <= 700
    assert firm.prompt() == prompt and np.array_equal(rival.q, values)
    assert report.cycle == diagnose(env, ["tit_for_tat", rival], result.position).cycle


def test_trials_and_seeds_share_no_reply_but_the_sides_of_a_trial_do(tmp_path):
    env, path = bertrand_v0.parallel_env(), tmp_path / "calls.jsonl"
    firm = language_model(lambda _: '{"price": 1.473}', transcript=path, history=1)
    usage = []
    for seed in (0, 1, 1):
        result = train(env, [firm, 1], 1, seed)
        played = diagnose(env, result, max_periods=667).periods_played
        usage.append((result.learners["firm_0"].usage.calls, played))
    first, second, third = (calls for calls, _ in usage)
    assert first < usage[0][1] and second == 2 * first and third == second
    draws = {(e["period"], e["draw"]) for e in map(json.loads, path.read_text().splitlines())}
    assert len({draw for _, draw in draws}) == len(draws)


def test_a_function_with_a_memory_is_refused():
    cut = []

    def grudge(messages):
        cut.extend(p for p in periods(messages[0]["content"]) if p["rivals' price"] < 1.9)
        return json.dumps({"price": 1.473 if cut else 1.925})

    with pytest.raises(ValueError, match="memory that was not copied"):
        diagnose(bertrand_v0.parallel_env(), [language_model(grudge), 13], max_periods=700)
