"""Turning scores into metrics, confidence intervals, reports and the HIMPLoS paper's studies."""
