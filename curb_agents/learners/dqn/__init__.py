"""Deep Q-learning, which needs torch."""

from curb_envs import checks

checks.installed("torch")
