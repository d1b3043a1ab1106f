"""The report: one HTML file that opens with the findings, and needs no network and no script."""

from torchpce.study.report.page import write_report

__all__ = ["write_report"]
