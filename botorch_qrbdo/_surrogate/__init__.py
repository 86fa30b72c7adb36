"""The model that the runs give, as margins with calibrated errors."""
