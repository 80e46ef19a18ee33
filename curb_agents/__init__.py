"""Learners, training, and diagnosis of what was learned."""
from curb_agents.protocol import Frozen, Learner, Role
from curb_agents.qlearner import QLearner
from curb_agents.training import train, train_many
