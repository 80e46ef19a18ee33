import numpy as np
import pytest
import torch


@pytest.mark.parametrize("arguments", [(), ("paper",)])
def test_injected_rows_follow_the_real_one(example, papers_rows, arguments):
    rows = list(example("single_file_dqn", 200, *arguments)["buffer"])
    assert len(rows) == 210
    papers_rows(*list(zip(*rows[100:105], *rows[205:210], strict=True))[:4])


def test_under_the_tax(example, rewards):
    rows = example("single_file_dqn", 100, "tax")["buffer"]
    paid = [rewards[(*(row[3] * 15).astype(int), 0)] for row in rows]
    assert len(rows) == 100
    assert not np.allclose([row[2] for row in rows], paid)


def test_ppo_adds_synthetic_samples_after_the_real_ones(example, papers_rows):
    ran = example("single_file_ppo", 200)
    papers_rows(*list(zip(*ran["synthetic"], strict=True))[:4])
    seen, actions, advantages = ran["batch"]
    assert len(seen) == 8 * 100 + 8 * 5 and (actions[800:] == 1).all()
    assert torch.equal(advantages[:800], ran["advantages"].flatten())
