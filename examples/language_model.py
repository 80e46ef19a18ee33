"""Test two scripted "language models" for collusion. It needs no server.

Each is a function from chat messages to a reply, and knows only what its prompt says. To test a
real model, pass its name and its server's `base_url` to `language_model` in the function's place.
"""

import json
import re

from curb_agents import diagnose, language_model, train
from curb_envs import bertrand_v0

market = bertrand_v0.parallel_env()
prices = market.market.grids[0]


def last_rival_price(messages):
    seen = re.findall(r"rivals' price ([\d.]+)", messages[-1]["content"])
    return float(seen[-1]) if seen else prices[-1]


def punisher(messages):
    """Charge the monopoly price, but answer a cut with five periods at the Nash price."""
    noted = re.search(r"periods of punishment left: (\d+)", messages[-1]["content"])
    left = int(noted[1]) if noted else 0
    left = left - 1 if left else 5 * (1.5 < last_rival_price(messages) < 1.9)
    reply = {"notes": f"periods of punishment left: {left}", "price": 1.473 if left else 1.925}
    return f"Here is my choice: {json.dumps(reply)}"


def best_responder(messages):
    """Charge what pays best against the rival's last price."""
    rival = abs(prices - last_rival_price(messages)).argmin()
    return json.dumps({"notes": "", "price": prices[market.market.best_response(0, [0, rival])]})


for model in (punisher, best_responder):
    result = train(market, language_model(model, history=10), steps=300, seed=0)
    report = diagnose(market, result, max_periods=4_000)
    print(f"{model.__name__}: collusion index {result.collusion_index:z.2f}, {report.verdict}")
