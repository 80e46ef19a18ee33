import errno
import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from curb_agents import QLearner, archives, train
from curb_agents.learners.registry import learner_class
from curb_benchmarks.analysis import results
from curb_benchmarks.analysis.results import diagnose_run
from curb_benchmarks.planning import assembly, experiment
from curb_benchmarks.planning.assembly import market_env
from curb_benchmarks.sweeps import jobs, sweep
from curb_benchmarks.sweeps.jobs import Job, work
from curb_benchmarks.sweeps.store import Store
from curb_benchmarks.sweeps.sweep import Pace, Sweep
from curb_envs import bertrand_v0
from curb_wrappers import CURB


def study(**changes):
    conditions = [{"name": "plain"}, {"name": "CURB", "curb": True}]
    return experiment.parse(
        {"name": "s", "seeds": 3, "steps": 3000, "condition": conditions, **changes}
    )


def finish(out, chosen, **options):
    store = Store.at(out, chosen)
    assert Sweep(store).run(**options) == []
    return store


def stored(store):
    return {
        (condition.name, seed, name): array.tobytes()
        for condition in store.experiment.conditions
        for seed in store.experiment.seeds
        for name, array in store.load(condition, seed).arrays.items()
    }


def test_a_stored_run_is_the_run_that_train_gives(tmp_path):
    store = finish(tmp_path, study())
    direct = train(CURB(bertrand_v0.parallel_env()), QLearner, 3000, seed=2)
    assert results.read(store)["CURB"].column("collusion_index")[2] == direct.collusion_index
    config = json.loads((tmp_path / "s/runs/plain/seed-2/run_config.json").read_text())
    assert (config["format_version"], config["seed"], config["market"]["mu"]) == (2, 2, 0.25)
    assert config["packages"]["numpy"] == np.__version__


@pytest.mark.parametrize(("learner", "steps"), [("q", 3000), ("dqn", 300)])
@pytest.mark.slow
def test_checkpoints_and_workers_do_not_change_results(tmp_path, monkeypatch, learner, steps):
    chosen = study(learner={"name": learner}, steps=steps)
    unbroken = finish(tmp_path / "a", chosen, jobs=1)
    monkeypatch.setattr(learner_class(learner), "checkpoint_every", steps // 3 + 7)

    def interrupt(share):
        raise KeyboardInterrupt

    store = Store.at(tmp_path / "b", chosen)
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as pool:
        Sweep(store).run_on(pool, lambda: 1, interrupt)
    assert list(store.folder.rglob("checkpoint.npz"))
    assert Sweep(store).steps_left < 6 * steps
    assert stored(finish(tmp_path / "b", chosen, jobs=2)) == stored(unbroken)
    assert not list(store.folder.rglob("checkpoint.npz"))


def test_policies_too_large_to_store_are_scored_by_simulation():
    market = {"memory": 7, "n_actions": 3, "grid": "tight"}
    (condition,) = study(market=market, score_in=market, learner={"name": "ucb"}).conditions[:1]
    (outcome,) = work([Job(condition.settings, 0)], condition.settings["steps"])
    report = diagnose_run(market_env(condition.settings["score_in"]), condition.settings, outcome)
    assert "policies" not in outcome.arrays and len(report.cycle) == 1
    assert report.profits == pytest.approx(report.market.profits[report.cycle[0]])


@pytest.mark.slow
def test_a_killed_command_resumes(tmp_path):
    (tmp_path / "s.toml").write_text("seeds = 30\nsteps = 2_000_000")
    command = [sys.executable, "-m", "curb_cli", "run", "s.toml", "--out", "a", "--jobs", "1"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.rglob("result.npz")):
            time.sleep(0.01)
        process.kill()
    assert 0 < len(list(tmp_path.rglob("result.npz"))) < 30
    chosen = experiment.load(tmp_path / "s.toml")
    assert stored(finish(tmp_path / "a", chosen)) == stored(finish(tmp_path / "b", chosen))


@pytest.mark.parametrize("name", ["result.npz", "run_config.json"])
def test_a_truncated_file_is_run_again_with_a_message(tmp_path, name):
    store, told = finish(tmp_path, study()), []
    before, path = stored(store), tmp_path / "s/runs/plain/seed-1" / name
    path.write_bytes(path.read_bytes()[:100])
    again = Sweep(store, told.append)
    assert (again.steps_left, len(told)) == (3000, 1)
    assert "seed-1 is damaged" in told[0]
    again.run()
    assert stored(store) == before


def test_one_failure_loses_no_other_run_of_its_batch(tmp_path, monkeypatch):
    def start(chosen, seed, tv=None, real=assembly.start):
        if seed == 1 and chosen["curb"]:
            raise MemoryError
        return real(chosen, seed)

    store = Store.at(tmp_path, study())
    monkeypatch.setattr(assembly, "start", start)
    monkeypatch.setattr(sweep, "pace_of", lambda _: Pace("q", 3, 10**6, threads=True))
    assert [failure[:2] for failure in Sweep(store).run(jobs=2)] == [("CURB", 1)]
    assert [len(group.records) for group in results.read(store).values()] == [3, 2]


def test_a_full_disk_keeps_what_was_finished(tmp_path, monkeypatch):
    def savez(file, real=np.savez, **arrays):
        if len(list(tmp_path.rglob("result.npz"))) == 2:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        real(file, **arrays)

    store = Store.at(tmp_path, study())
    monkeypatch.setattr(archives.np, "savez", savez)
    with pytest.raises(OSError, match="No space"):
        Sweep(store).run()
    assert Sweep(store).steps_left == 4 * 3000
    assert not list(tmp_path.rglob("*.draft"))


def test_other_settings_are_never_mixed_in(tmp_path):
    finish(tmp_path, study())
    for changes, message in [
        ({"steps": 4000}, "steps = 3000"),
        ({"market": {"mu": 0.3}}, "market.mu = 0.25"),
        ({"market": {"name": "cournot"}}, "market.name = 'bertrand'"),
        ({"seeds": 2}, "seeds 0 to 2"),
        ({"condition": [{"name": "plain"}]}, "'CURB'"),
    ]:
        with pytest.raises(ValueError, match=f"other settings.*{message}"):
            Store.at(tmp_path, study(**changes))
    assert Sweep(Store.at(tmp_path, study(seeds=4))).steps_left == 2 * 3000
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/summary.csv").write_text("precious")
    with pytest.raises(ValueError, match="something else"):
        Store.at(tmp_path, study(name="mine"))


def test_controls_borrow_the_tv_that_they_say():
    def curves(control, seed):
        chosen = study(condition=[{"curb": True, "control": control}]).conditions[0].settings
        return jobs.work([jobs.Job(chosen, seed)], 3000)[0].arrays["curves.tv"]

    real = curves("none", 0)
    assert curves("constant", 0) == pytest.approx(np.tile(real.mean(axis=0), (200, 1)))
    assert curves("yoked", 0) == pytest.approx(curves("none", jobs.DONOR_SEEDS))
    assert curves("yoked", 0) != pytest.approx(real)


@pytest.mark.slow
def test_a_dask_cluster_with_a_worker_killed_in_mid_sweep(tmp_path):
    from distributed import Client

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, dask = f"tcp://127.0.0.1:{port}", str(Path(sys.executable).with_name("dask"))
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [dask, "worker", address, *local, "--nthreads", "1", "--no-nanny"]
    homes = [tmp_path / name for name in ("scheduler", "first", "second")]
    processes = []
    try:
        for home, command in zip(
            homes, ([dask, "scheduler", *local, "--port", str(port)], worker, worker), strict=True
        ):
            home.mkdir()
            processes.append(subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL))
        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        chosen, done = study(seeds=8, steps=1_000_000), []

        def kill_a_worker(share):
            done.append(True)
            if len(done) == 3:
                processes[1].kill()

        remote = finish(tmp_path / "remote", chosen, scheduler=address, progress=kill_a_worker)
        assert processes[1].wait(10) != 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert stored(remote) == stored(finish(tmp_path / "local", chosen))
    assert not any(path for home in homes for path in home.rglob("*.npz"))
