"""Cross-validated choice of a basis and a penalty, with a record of what was tried."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from dlsddr.core.jit import Array
from dlsddr.core.ratios.basis import Basis, Moments, Rows, add_moments
from dlsddr.core.ratios.selection import solve
from dlsddr.engine.search import cross_validate

# How often a grid of widths may grow at its edge. More only cost time.
_MAX_EXTENSIONS = 4
# Set on the ridge points of `benchmarks.accuracy`; higher values choose smoother fits.
# A parameter's worth, in the loss over the rows, and the standard errors of a clear win.
_PARAMETER_PRICE, _CLEAR = 3.0, 2


class Trial(NamedTuple):
    derivative: str
    n_centers: int
    width: float
    penalties: Array
    losses: Array  # (penalty, fold)
    # Of kernels only: their basis, the effective number of parameters (penalty,), and the rows.
    basis: Basis | None = None
    freedom: Array = np.empty(0)
    n_rows: float = 0.0


class Choice(NamedTuple):
    trial: Trial
    row: int  # which penalty
    loss: float

    @property
    def penalty(self) -> float:
        return float(self.trial.penalties[self.row])

    @property
    def fold_losses(self) -> Array:
        return self.trial.losses[self.row]

    def beats(self, rival: Array | float) -> bool:
        """Tell whether the folds' losses are clearly below a rival's. No kernels at all lose 0."""
        gains = rival - self.fold_losses
        return bool(gains.mean() > _CLEAR * gains.std(ddof=1) / np.sqrt(len(gains)))


@dataclass
class Search:
    """The settings of one fit's cross-validation, and its growing record."""

    n_folds: int
    fold_average: str
    nonnegative: bool
    trials: list[Trial] = field(default_factory=list)
    chosen: list[Choice] = field(default_factory=list)

    def _average(self, losses: Array) -> Array:
        return (np.median if self.fold_average == "median" else np.mean)(losses, axis=-1)

    def run(self, candidates: Sequence[tuple[str, Any, Any]], penalties: Array) -> list[Choice]:
        """Score (derivative, basis, rows or folds' sums); return the best penalty for each."""
        problems, choices = [candidate[1:] for candidate in candidates], []
        scored = cross_validate(problems, penalties, self.n_folds, self.nonnegative)
        for (name, basis, rows), (losses, freedom) in zip(candidates, scored, strict=True):
            count = len(rows.points) if isinstance(rows, Rows) else sum(f.weight for f in rows)
            size, averages = (len(basis.centers), basis.width), self._average(losses)
            trial = Trial(name, *size, penalties, losses, basis, freedom.mean(axis=1), count)
            self.trials.append(trial)
            choices.append(Choice(trial, int(averages.argmin()), averages.min()))
        return choices

    def settle(
        self, problems: Sequence[tuple[Choice, list[Moments]]], limits: Array | None = None
    ) -> list[tuple[Moments, float]]:
        """Choose each penalty again, on the folds of all rows; return it beside the total sums.

        It is infinite where kernels do not clearly help. No coefficient may exceed its ``limits``.
        """
        totals, penalties = (
            [add_moments(*folds) for _, folds in problems],
            problems[0][0].trial.penalties,
        )
        choices = [choice for choice, _ in problems]
        filled = [[fold for fold in folds if fold.weight] for _, folds in problems]
        if min(map(len, filled)) > 1:
            again = [
                (c.trial.derivative, c.trial.basis, f) for c, f in zip(choices, filled, strict=True)
            ]
            choices = [self._simplest({0: c}, c)[1] for c in self.run(again, penalties)]
        settled = []
        for choice, total in zip(choices, totals, strict=True):
            if limits is not None:
                is_extreme = (limits < np.abs(solve(total, penalties, self.nonnegative)).T).any(
                    axis=1
                )
                moderate = min(np.flatnonzero(is_extreme).max(initial=-1) + 1, len(penalties) - 1)
                choice = choice._replace(row=max(choice.row, moderate))
            self.chosen += [choice] * choice.beats(0.0)
            # The penalty is a prior, whose weight falls as rows are added.
            penalty = choice.penalty * min(choice.trial.n_rows / total.weight, 1)
            settled.append((total, penalty if choice.beats(0.0) else np.inf))
        return settled

    def weigh(self, penalties: Array, losses: Array) -> float:
        """Average the ``penalties`` on a log scale; each standard error of loss costs a factor e.

        The least of ``losses`` (penalty, fold) is itself noisy, so it decides alone only if clear.
        """
        excess = losses - losses[self._average(losses).argmin()]
        errors = excess.std(axis=1, ddof=1) / np.sqrt(losses.shape[1]) + 1e-100
        shares = softmax(-self._average(excess) / errors.max())
        return float(np.exp(shares @ np.log(penalties)))

    def record(self, trial: Trial, penalty: float) -> None:
        """Keep a ``trial``, of which the entry nearest to ``penalty`` counts as chosen."""
        row = int(np.abs(np.log(trial.penalties / penalty)).argmin())
        self.trials.append(trial)
        self.chosen.append(Choice(trial, row, self._average(trial.losses)[row]))

    def over_widths(
        self,
        problems: Mapping[str, tuple[Callable[[float], Basis], Rows]],
        factors: Sequence[float],
        penalties: Array,
        limits: tuple[float, float] | None = None,
    ) -> dict[str, tuple[float, Choice]]:
        """Find each derivative's best width factor; its problem makes a basis from a factor.

        With ``limits``, a choice on an edge of the geometric grid extends it, as far as those,
        and the simplest fit that is about as good as the best wins.
        """
        tried: dict[str, dict[float, Choice]] = {name: {} for name in problems}
        waiting = [(name, factor) for name in problems for factor in factors]
        for _ in range(_MAX_EXTENSIONS + 1):
            candidates = [(name, problems[name][0](f), problems[name][1]) for name, f in waiting]
            for (name, factor), choice in zip(
                waiting, self.run(candidates, penalties), strict=True
            ):
                tried[name][factor] = choice
            best = {
                name: min(t.items(), key=lambda item: item[1].loss) for name, t in tried.items()
            }
            ratio, waiting = factors[1] / factors[0], []
            for name, (factor, choice) in best.items():
                if limits and choice.beats(0.0):
                    if factor == min(tried[name]) and factor / ratio >= limits[0]:
                        waiting.append((name, factor / ratio))
                    if factor == max(tried[name]) and factor * ratio <= limits[1]:
                        waiting.append((name, factor * ratio))
            if not waiting:
                break
        if not limits:
            return best
        return {name: self._simplest(tried[name], best[name][1]) for name in best}

    def _simplest(self, tried: dict[float, Choice], best: Choice) -> tuple[float, Choice]:
        """Among the fits within a standard error of the best, find that with the fewest parameters.

        The least loss is itself noisy, and every wiggle moves a mode or a ridge.
        """
        close = []
        for factor, (trial, _, _) in tried.items():
            losses, excess = self._average(trial.losses), trial.losses - best.fold_losses
            errors = excess.std(axis=1, ddof=1) / np.sqrt(excess.shape[1])
            # A few folds can agree by luck, so each parameter saved is worth a little anyway.
            saved = best.trial.freedom[best.row] - trial.freedom
            errors = np.maximum(errors, _PARAMETER_PRICE * abs(best.loss) * saved / trial.n_rows)
            for row in np.flatnonzero(losses <= best.loss + errors):
                close.append((factor, Choice(trial, int(row), losses[row])))
        return min(close, key=lambda item: item[1].trial.freedom[item[1].row])

    def results(self) -> dict[str, Array]:
        """Return the record as columns, with a row for each basis and penalty."""
        if not self.trials:
            return {}
        sizes = [len(trial.penalties) for trial in self.trials]
        # Very few rows may leave a fold empty.
        count = max(trial.losses.shape[1] for trial in self.trials)
        missing = [((0, 0), (0, count - trial.losses.shape[1])) for trial in self.trials]
        losses = np.concatenate(
            [np.pad(t.losses, ends, "mean") for t, ends in zip(self.trials, missing, strict=True)]
        )
        picked = {(id(choice.trial), choice.row) for choice in self.chosen}
        chosen = [(id(t), row) in picked for t in self.trials for row in range(len(t.penalties))]
        return {
            "derivative": np.repeat([trial.derivative for trial in self.trials], sizes),
            "n_centers": np.repeat([trial.n_centers for trial in self.trials], sizes),
            "width": np.repeat([trial.width for trial in self.trials], sizes),
            "penalty": np.concatenate([trial.penalties for trial in self.trials]),
            "loss": self._average(losses),
            **{f"fold{fold}_loss": column for fold, column in enumerate(losses.T)},
            "chosen": np.array(chosen),
        }


def name_derivative(index: tuple[int, ...]) -> str:
    return ",".join(map(str, index))
