"""An audit as files: tables for a spreadsheet, and one page for a reader."""

from curb_audit.report.files import write

__all__ = ["write"]
