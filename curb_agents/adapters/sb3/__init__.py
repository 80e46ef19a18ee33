"""Stable-Baselines3."""

from curb_agents.extras import require

require("stable_baselines3")
