"""The kernel density methods that the paper compares with. In memory, and quadratic in the rows."""

from dlsddr.baselines._mean_shift import MeanShift
from dlsddr.baselines._scms import SCMS

__all__ = ["SCMS", "MeanShift"]
