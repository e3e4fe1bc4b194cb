"""Least-squares density-derivative ratios."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dlsddr.core.blur.ratios import BlurredRatios
from dlsddr.core.fields.spline import SplineField, SplineRatios
from dlsddr.core.jit import Array
from dlsddr.core.ratios.curved import ratios_on_sphere
from dlsddr.core.ratios.kernel_sums import derivative_indices, ratios_of_block
from dlsddr.engine.run import stage
from dlsddr.errors import InputError
from dlsddr.estimators import _paper
from dlsddr.estimators._bandwidth import fit_with_bandwidth
from dlsddr.estimators._base import Estimator
from dlsddr.estimators._kernels import fit_ratios
from dlsddr.estimators._lattice import fit_spline
from dlsddr.estimators._records import damaged
from dlsddr.estimators._routes import Route
from dlsddr.estimators._training import Training

# A limit of time, as each pair of columns has a fit of its own.
_MAX_HESSIAN_FEATURES = 32
# In bandwidths. Derivatives need finer cells than modes and ridges do.
_CELL_SIDE = 0.5


@dataclass(kw_only=True, repr=False, eq=False)
class LSDDR(Estimator):
    """Estimate the ratio of a derivative of the density to the density.

    In up to three columns, one spline of the log density is fitted to all rows by least squares,
    and gives every ratio. In more, each derivative gets its own kernel sum, with its own width and
    penalty chosen by cross-validation.

    Parameters
    ----------
    order : {1, 2}, default=1
        1 for the gradient over the density, which is the gradient of the log density;
        2 for the Hessian over the density.
    index : tuple of int, optional
        One partial derivative of any order instead: how often to differentiate by each column
        (j in the paper).
    bandwidth : float or sequence of float, optional
        The answer is then that of the rows blurred by a Gaussian of this standard deviation (h).
        It is one length or one for each column, in the input's units; on the sphere, and between
        directions, degrees of arc; for dates, a duration such as "6h". By default the data chooses
        the smoothing.
    geometry : {None, "sphere"}, default=None
        With "sphere" the first two features are longitude and latitude in degrees. Lengths,
        distances, errors and derivatives are then by degrees of arc, to the east and to the north.
        Any further features are ordinary, or have a period.
    period : float or sequence of float or None, optional
        The length after which every feature wraps, or each: 360 for angles, or a periodic box.
    preset : {"auto", "paper"}, default="auto"
        "auto" fits a spline, or kernels on top of a base density; "paper" is the published recipe.
    n_centers : int, optional
        Number of kernel centres (b). Giving it asks for kernels in any number of columns. With a
        bandwidth it is the most cells in which the rows are gathered.
    standardize : bool, default=True
        Scale each column by its own spread while fitting. Results are in the input's units.
    sample_size : int, optional
        The most rows that the model is fitted to, drawn at random. By default every row counts,
        or 100,000 with the paper's preset, or 100,000 / D with a bandwidth in over three columns.
    n_folds : int, default=5
        Folds of the cross-validation (T).
    fold_average : {"mean", "median"}, default="mean"
        How the folds' losses are combined.
    random_state : int or NumPy generator, optional
        An integer makes the fit repeatable, whatever the chunks or the scheduler.

    Attributes
    ----------
    cv_results_ : dict of arrays
        What cross-validation tried, as columns for a ``pandas.DataFrame``: ``derivative``,
        ``n_centers``, ``width`` (in scaled units), ``penalty``, ``loss``, ``fold0_loss`` and so
        on, and ``chosen``. A spline's are named "spline", and give the number of its coefficients
        and the side of a usual row's cell. A ridge's "blur" has its kernels' elongations in place
        of penalties. With a bandwidth it is empty.
    n_features_in_ : int
    feature_names_in_ : array of str
        Only if the input had names.

    Examples
    --------
    For a standard normal the gradient of the log density is -x:

    >>> import numpy as np
    >>> from dlsddr import LSDDR
    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> LSDDR(random_state=0).fit(X).predict([[1.0, -0.5]]).round(1)
    array([[-1. ,  0.5]])
    """

    _stored_name = "LSDDR"
    _task = "ratios"

    order: int = 1
    index: tuple[int, ...] | None = None
    bandwidth: Any = None
    geometry: str | None = None
    period: Any = None
    preset: str = "auto"
    n_centers: int | None = None
    standardize: bool = True
    sample_size: int | None = None
    n_folds: int = 5
    fold_average: str = "mean"
    random_state: Any = None

    def _fit(self, X: Any, sample_weight: Any, randoms: Any) -> None:
        with stage("fit"):
            training, route, table, _ = self._start_fit(X, sample_weight, randoms)
            state = self._fit_ratios(training, route, self._indices(len(training.scaler.origin)))
        self._finish_fit(training, table, scaler=training.scaler, **state)

    def _fit_ratios(
        self, training: Training, route: Route, indices: list[tuple[int, ...]]
    ) -> dict[str, Any]:
        match route:
            case Route.BANDWIDTH:
                blurred: Any = fit_with_bandwidth(training, _CELL_SIDE).fit.field
                return {"ratios": BlurredRatios(blurred.gaussians, np.array(indices))}
            case Route.PAPER:
                return {"ratios": _paper.fit_ratios(training, indices)[0].ratios}
            case Route.LATTICE:
                spline = fit_spline(training)[0].spline
                return {"ratios": SplineRatios(SplineField(spline, 0.0), np.array(indices))}
        base, ratios = fit_ratios(training, indices)
        return {"base": base, "ratios": ratios}

    def predict(self, X: Any) -> Any:
        """Evaluate the ratios, in the input's units.

        Parameters
        ----------
        X : array-like of shape (n, D)

        Returns
        -------
        ratios : array of shape (n, D) for order 1, (n, D, D) for order 2, (n,) for an index
            Lazy if ``X`` is, and NaN where it has a missing value.
        """
        table, state = self._read_more(X), self._state
        indices = self._indices(self.n_features_in_)
        is_same = state["scaler"].is_sphere == (self.geometry == "sphere")
        if not (is_same and np.array_equal(indices, state["ratios"].indices)):
            raise InputError("order, index or geometry has changed since the fit: fit again.")
        axes = () if self.index is not None else ("feature", "feature2")[: self.order]
        parts = state["scaler"], partial(state["ratios"].at, state.get("base")), np.array(indices)
        mapper = partial(ratios_of_block, *parts, len(axes))
        if state["scaler"].is_sphere:
            mapper = partial(
                ratios_on_sphere, *parts, self.order if self.index is None else tuple(self.index)
            )
        (ratios,) = table.apply(mapper, "ratio", "ratio")
        return table.like_input(ratios, "ratio", *axes)

    def _indices(self, n_features: int) -> list[tuple[int, ...]]:
        if self.geometry == "sphere":  # a second derivative there takes the first ones too
            orders = range(1, 1 + (self.order if self.index is None else sum(self.index)))
            return [index for order in orders for index in derivative_indices(n_features, order)]
        if self.index is not None:
            return [tuple(map(int, self.index))]
        return derivative_indices(n_features, self.order)

    def _check_features(self, n_features: int) -> None:
        super()._check_features(n_features)
        if self.index is not None and len(self.index) != n_features:
            raise InputError(
                f"index={self.index} has {len(self.index)} entries, but X has {n_features} "
                "feature(s): give one order of derivative for each."
            )
        if self.geometry == "sphere" and self.index is not None and sum(self.index) > 2:
            raise InputError("On the sphere, derivatives go up to the second: lower the index.")
        if self.index is None and self.order == 2 and n_features > _MAX_HESSIAN_FEATURES:
            raise InputError(
                f"order=2 takes at most {_MAX_HESSIAN_FEATURES} features, not {n_features}, as it "
                "fits every pair: choose columns, or ask for single entries with index."
            )

    def _check_state(self, state: dict[str, Any]) -> None:
        if len(state["scaler"].kept) != len(state["extent"]):
            raise damaged("it lacks columns")

    def _facts(self) -> dict[str, str]:
        table: dict[str, Array] = self.cv_results_
        if not table:
            return super()._facts()
        columns = (table[name][table["chosen"]] for name in ("derivative", "width", "penalty"))
        lines = [f"({d}): width {w:.3g}, penalty {p:.1e}" for d, w, p in zip(*columns, strict=True)]
        return super()._facts() | {"Derivatives": "\n".join(lines)}
