"""Stable-Baselines3."""

from curb_envs import checks

checks.installed("stable_baselines3")
