"""Deep Q-learning, which needs torch."""

from curb_agents.extras import require

require("torch")
