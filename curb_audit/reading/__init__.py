"""From a file or a data frame to clean rows, with a note of every guess and every exclusion."""

from curb_audit.reading.log import Log, read_log
from curb_audit.reading.notes import Notes
from curb_audit.reading.options import Options

__all__ = ["Log", "Notes", "Options", "read_log"]
