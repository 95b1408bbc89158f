"""What the user looks at: plots, the HTML page, and the folder of results."""

from pypsa_rocof.report.export import save_results
from pypsa_rocof.report.page import schedule_report
from pypsa_rocof.report.study_page import study_report

__all__ = ["save_results", "schedule_report", "study_report"]
