"""The report: one page of HTML with a model, its figures and their errors."""
