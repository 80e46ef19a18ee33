"""One Ray node that stays on this machine, for rllib_pair.py. It patches private names of Ray."""

import os
from contextlib import contextmanager
from unittest import mock

import ray


@contextmanager
def local_ray(**options):
    """Run Ray as one node that talks to no address but loopback. `options` go to `ray.init`.

    Left alone, Ray finds its address by a route to a public name server. And with the dashboard
    and usage statistics off, it still starts their server, which asks for cloud metadata.
    """
    quiet = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    with (
        mock.patch.dict(os.environ, quiet),
        mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        mock.patch("ray._private.node.Node.start_api_server"),
    ):
        # Finding a TPU would lead to the metadata server too.
        resources = {"TPU": 0, **options.pop("resources", {})}
        ray.init("local", include_dashboard=False, resources=resources, **options)
        try:
            yield
        finally:
            ray.shutdown()
