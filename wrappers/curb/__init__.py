"""CURB. Start with `reference.py`, which is the paper's whole algorithm in plain NumPy.

The rest is the same algorithm made fast, with options. `wrapper.py` has the arguments, and
`core.py` shows one step, which uses `criteria.py`, `window.py`, `penalty.py` and `injection.py`.
`recipes.py` makes the synthetic transitions where no compiled engine does.
"""

from curb_wrappers.curb.wrapper import CURB, find_curb

__all__ = ["CURB", "find_curb"]
