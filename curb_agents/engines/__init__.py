"""The five loops that step a market, side by side. For one seed they give the same results.

    python.py     any environment and any learners, uncompiled
    stepwise.py   any tabular learners, and rules such as tit for tat
    tabular.py    bare tables of action values, with short cuts
    dqn.py        a batch of runs with networks
    vector.py     many copies, with some firms played from outside

The last four are compiled, and share `period.py`. `choice.py` picks among the first four.
"""
