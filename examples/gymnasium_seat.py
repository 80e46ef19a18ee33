"""Take one firm's seat with gymnasium.make, and undercut three kinds of rival once."""

import sys

import gymnasium

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100
MONOPOLY, CUT = 13, 7

for rival in ("monopoly", "tit_for_tat", "grim_trigger"):
    env = gymnasium.make("curb_envs:curb/Bertrand-v0", rivals=rival, max_episode_steps=steps)
    env.reset(seed=0)
    profit = 0.0
    for period in range(steps):
        observation, reward, terminated, truncated, info = env.step(
            CUT if period == 1 else MONOPOLY
        )
        profit += info["profit"]
    print(f"against {rival}: mean profit {profit / steps:.4f}")
