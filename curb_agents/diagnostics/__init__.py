"""Exact analysis of what agents learned, and the paper's theory as running code."""

from curb_agents.diagnostics.chain_report import ChainDiagnosis
from curb_agents.diagnostics.deviation import Deviation
from curb_agents.diagnostics.diagnosis import diagnose
from curb_agents.diagnostics.partners import CrossPlay, cross_play
from curb_agents.diagnostics.penal_codes import Play, SimpleProfile
from curb_agents.diagnostics.report import Diagnosis, Verdict

__all__ = [
    "ChainDiagnosis",
    "CrossPlay",
    "Deviation",
    "Diagnosis",
    "Play",
    "SimpleProfile",
    "Verdict",
    "cross_play",
    "diagnose",
]
