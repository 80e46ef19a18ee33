"""TorchRL: `PettingZooWrapper(InjectedInfos(env))`, then `buffer.extend(with_injected(batch))`."""

import atexit
import multiprocessing
from functools import partial
from typing import Any

import numpy as np

from curb_agents.adapters import parallel
from curb_agents.adapters.parallel import bare_step, missing_infos
from curb_agents.adapters.through_wrappers import ThroughWrappers, outcome
from curb_agents.seats.infos import COUNT, has_reader, injected_in, note_reader, warns_of_unread
from curb_envs import checks
from curb_envs.seats.frames import Change, FrameStack
from curb_wrappers import Transition
from curb_wrappers.unread import warn_of_unread

checks.installed("torchrl", "torchrl")

import torch  # noqa: E402
from tensordict import TensorDict, TensorDictBase  # noqa: E402
from torchrl.envs import (  # noqa: E402
    CatFrames,
    Compose,
    DTypeCastTransform,
    ObservationTransform,
    TransformedEnv,
    UnsqueezeTransform,
)

__all__ = ["InjectedInfos", "with_injected"]
_MAPS = ObservationTransform, DTypeCastTransform, UnsqueezeTransform


class InjectedInfos(parallel.InjectedInfos):
    """Add each firm's synthetic transitions to its infos, for `with_injected`."""

    def _note_injection(self) -> None:
        """A batch may be of any length, so whether it is read is known only at exit."""
        if warns_of_unread(self.env) and not multiprocessing.parent_process():
            atexit.unregister(_warn_if_unread)
            atexit.register(_warn_if_unread)


def _warn_if_unread() -> None:
    if not has_reader():
        warn_of_unread("Fill the buffer with with_injected(batch, env).")


def with_injected(batch: TensorDictBase, env: Any = None) -> TensorDictBase:
    """The steps of a collector or a rollout as flat rows, and after them the synthetic ones.

    A row holds all firms, so their synthetic transitions lie side by side; a firm with fewer than
    the others repeats its real step. `(group, "synthetic")` says which is which. The rows suit
    one-step losses: a synthetic row continues no trajectory.

    Args:
        env: The `TransformedEnv` that the batch is from. The paper's recipe needs it, to show the
            states that it makes up as the transforms would.
    """
    note_reader()
    rows = batch.reshape(-1).clone(recurse=False)
    keys = rows["next"].keys(include_nested=True, leaves_only=True)
    groups = [key[0] for key in keys if key[1:] == ("info", COUNT)]
    if not groups:
        raise missing_infos("PettingZooWrapper(InjectedInfos(env))")
    for group in groups:
        rows[group, "synthetic"] = torch.zeros_like(rows["next", group, "terminated"])
    counts = torch.cat([rows["next", group, "info", COUNT] for group in groups], dim=1)
    most = counts.amax(dim=1).long()
    if not most.any():
        return rows
    added = []
    for step in most.nonzero().flatten().tolist():
        copies = rows[[step] * int(most[step])].clone()
        for group in groups:
            # So that a batch which is passed through again does not inject for these too.
            copies["next", group, "info", COUNT].zero_()
            for firm in range(rows[group].shape[1]):
                now, following = rows[group][step, firm], rows["next", group][step, firm]
                through = ThroughWrappers(changes=_changes(env, group, rows[group].shape[1], firm))
                for place, each in enumerate(_synthetic(now, following, through)):
                    _write(copies[group][place, firm], copies["next", group][place, firm], each)
        added.append(copies)
    synthetic = torch.cat(added)
    _set_root(synthetic, groups, env.base_env if isinstance(env, TransformedEnv) else env)
    return torch.cat([rows, synthetic])


def _set_root(rows: Any, groups: list[str], env: Any) -> None:
    """Replace what synthetic rows have of their real step outside the groups."""
    # A `SerialEnv` recurses without end when it is asked for an attribute that it lacks.
    following, on_any = rows["next"], env is None or vars(env).get("done_on_any", True)
    for flag in {"done", "terminated", "truncated"}.intersection(following.keys()):
        firms = torch.cat([following[group, flag] for group in groups], dim=1)
        following[flag] = firms.any(dim=1) if on_any else firms.all(dim=1)
    if (trajectory := rows.get(("collector", "traj_ids"), None)) is not None:
        trajectory.copy_(-1 - torch.arange(len(rows)))
    if shared := sorted({"state", "reward"}.intersection(following.keys())):
        raise ValueError(
            f"Each firm's synthetic transition is its own, so a synthetic row has no shared "
            f"{' or '.join(shared)}. If no loss reads that, pass batch.exclude("
            f"{', '.join(repr(('next', key)) for key in shared)}). Otherwise use RegretTax."
        )


def _changes(env: Any, group: str, n_firms: int, firm: int) -> list[Change]:
    """What the transforms that map or stack observations do to those of one firm."""
    key, device = (group, "observation"), getattr(env, "device", None)

    def apply(transform: Any, observation: Any) -> Any:
        firms = torch.as_tensor(np.stack([observation] * n_firms), device=device)
        return transform(TensorDict({key: firms}))[key][firm].cpu().numpy()

    changes: list[Change] = []
    transforms = [env.transform] if isinstance(env, TransformedEnv) else []
    while transforms:
        transform = transforms.pop(0)
        if isinstance(transform, Compose):
            transforms[:0] = transform.transforms
        elif isinstance(transform, CatFrames) and key in transform.in_keys:
            changes.append(FrameStack(transform.N, partial(np.concatenate, axis=transform.dim)))
        elif isinstance(transform, _MAPS) and key in transform.in_keys:
            changes.append(partial(apply, transform))
    return changes


def _synthetic(now: Any, following: Any, through: ThroughWrappers) -> list[Transition]:
    info = following["info"].cpu().numpy()
    if not info[COUNT]:
        return []
    bare, action = bare_step(info), now["action"].cpu().numpy()
    one_hot = action.ndim > np.ndim(bare.action)
    seen = following["observation"].cpu().numpy()
    real = outcome(action.argmax() if one_hot else action, following["reward"].item(), seen)
    carried = through.carry(injected_in(info), bare, real)
    if one_hot:
        return [each._replace(action=np.arange(len(action)) == each.action) for each in carried]
    return carried


def _write(now: Any, following: Any, transition: Transition) -> None:
    ends = bool(transition.terminated)
    for field, value in (
        (now["observation"], transition.observation),
        (now["action"], transition.action),
        (now["synthetic"], True),
        (following["observation"], transition.next_observation),
        (following["reward"], transition.reward),
        (following["terminated"], ends),
        (following["done"], ends),
        (following["truncated"], False),
    ):
        field.copy_(torch.as_tensor(value))
