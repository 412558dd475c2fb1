"""What does a fit imply? Total effects, interventions, residuals and influence."""
