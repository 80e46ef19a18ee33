"""Exact analysis of what agents learned, and the paper's theory as running code."""

from curb_agents.diagnostics.deviation import Deviation
from curb_agents.diagnostics.diagnosis import Diagnosis, Verdict, diagnose
from curb_agents.diagnostics.penal_codes import Play, SimpleProfile

__all__ = ["Deviation", "Diagnosis", "Play", "SimpleProfile", "Verdict", "diagnose"]
