"""Play each tabular learner under each remedy as single seats do, and print how many mixes fit.

Compiled, each mix is a kernel of its own and all take minutes, so the tests run this uncompiled.
"""

from itertools import product

from conftest import make_twins, play_alike

from curb_agents.learners.registry import LEARNERS
from curb_envs.checks import NotApplicable
from curb_wrappers.registry import REMEDIES

tabular = [kind for kind in LEARNERS.values() if isinstance(kind, type)]
played = 0
for rival, remedy in product(tabular, [None, *REMEDIES]):
    options = {name: name == remedy for name in REMEDIES}
    options["curb"] = options["curb"] and {"window": 12, "inject_every": 3}
    options["price_rule"] = options["price_rule"] and {"rise_every": 3, "hold_cuts": 2}
    for market in ("Sequential", "Bertrand"):
        try:
            ours, theirs = make_twins(market, copies=2, rivals=rival, n_actions=5, **options)
        except NotApplicable:
            continue
        assert ours.engine == "compiled", ours.obstacle
        play_alike(ours, theirs, steps=30)
        played += 1
        break
print(played)
