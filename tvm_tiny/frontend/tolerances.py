"""The relative L2 error that `verify` allows, by the kind of model."""

FLOAT = 2e-4
HALF_FLOAT = 0.01
QUANTISED = 0.08  # one differing rounding of an activation leads to many
CALIBRATED = 0.15  # against the float model
