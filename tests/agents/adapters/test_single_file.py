import numpy as np


def test_injected_rows_follow_the_real_one(example, rewards):
    rows = list(example("single_file_dqn", 200)["buffer"])
    assert len(rows) == 210
    for real in (99, 204):
        state = rows[real][3]
        for row in rows[real + 1 : real + 6]:
            np.testing.assert_equal(row, (state, 1, rewards[1, 13, 0], state, False))


def test_under_the_tax(example, rewards):
    rows = example("single_file_dqn", 100, "tax")["buffer"]
    paid = [rewards[(*(row[3] * 15).astype(int), 0)] for row in rows]
    assert len(rows) == 100
    assert not np.allclose([row[2] for row in rows], paid)


def test_under_the_papers_curb(example, papers_rows):
    rows = list(example("single_file_dqn", 200, "paper")["buffer"])
    papers_rows(*list(zip(*rows[100:105], *rows[205:210], strict=True))[:4])
