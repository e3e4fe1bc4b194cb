"""Pictures of models and results. Rows are binned on the workers, so any number can be drawn."""

from dlsddr.plot._explore import explore
from dlsddr.plot._gradient import gradient
from dlsddr.plot._models import clusters, ridges
from dlsddr.plot._result import result
from dlsddr.plot._tree import tree
from dlsddr.plot._validation import cross_validation

__all__ = ["clusters", "cross_validation", "explore", "gradient", "result", "ridges", "tree"]
