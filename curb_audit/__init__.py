"""Does a seller answer its rivals' price cuts? The paper's statistic, taken to a real price log.

The controls, the test and the report are ours, not the paper's. Needs the `audit` extra.
"""

from importlib.metadata import version
from importlib.util import find_spec

_EXTRA = ("chardet", "pandas", "pyarrow", "python_calamine", "threadpoolctl")
if _missing := [name for name in _EXTRA if find_spec(name) is None]:
    raise ModuleNotFoundError(
        f"curb_audit needs {', '.join(_missing)}. Install the `audit` extra: "
        'pip install ".[audit]" in a copy of CURB.',
        name=_missing[0],
    )

from curb_audit.estimator import Estimate, estimate  # noqa: E402
from curb_audit.pairs import Finding  # noqa: E402
from curb_audit.paths import Shape  # noqa: E402
from curb_audit.pipeline import audit  # noqa: E402
from curb_audit.reading.log import Log, read_log  # noqa: E402
from curb_audit.reading.options import Options  # noqa: E402
from curb_audit.result import Audit  # noqa: E402

__version__ = version("curb-marl")
__all__ = [
    "Audit",
    "Estimate",
    "Finding",
    "Log",
    "Options",
    "Shape",
    "audit",
    "estimate",
    "read_log",
]
