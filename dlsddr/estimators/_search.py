"""Cross-validated choice of a basis and a penalty, with a record of what was tried."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.ratios.basis import Basis, Rows
from dlsddr.engine.search import cross_validate

_MAX_EXTENSIONS = 4
_PARAMETER_PRICE = 3.0


class Trial(NamedTuple):
    derivative: str
    basis: Basis
    penalties: Array
    losses: Array  # (penalty, fold)
    freedom: Array  # (penalty,) effective number of parameters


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
        return bool(gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(len(gains)))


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

    def run(self, candidates: Sequence[tuple[str, Basis, Rows]], penalties: Array) -> list[Choice]:
        """Score (derivative, basis, rows) candidates; return the best penalty for each."""
        problems = [(basis, rows) for _, basis, rows in candidates]
        scored = cross_validate(problems, penalties, self.n_folds, self.nonnegative)
        choices = []
        for (derivative, basis, _), (losses, freedom) in zip(candidates, scored, strict=True):
            self.trials.append(Trial(derivative, basis, penalties, losses, freedom.mean(axis=1)))
            averages = self._average(losses)
            choices.append(Choice(self.trials[-1], int(averages.argmin()), averages.min()))
        return choices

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
        return {
            name: self._simplest(tried[name], best[name][1], len(problems[name][1].points))
            for name in best
        }

    def _simplest(
        self, tried: dict[float, Choice], best: Choice, n_rows: int
    ) -> tuple[float, Choice]:
        """Among the fits within a standard error of the best, find that with the fewest parameters.

        The least loss is itself noisy, and every wiggle moves a mode or a ridge.
        """
        close = []
        for factor, (trial, _, _) in tried.items():
            losses, excess = self._average(trial.losses), trial.losses - best.fold_losses
            errors = excess.std(axis=1, ddof=1) / np.sqrt(excess.shape[1])
            # A few folds can agree by luck, so each parameter saved is worth a little anyway.
            saved = best.trial.freedom[best.row] - trial.freedom
            errors = np.maximum(errors, _PARAMETER_PRICE * abs(best.loss) * saved / n_rows)
            for row in np.flatnonzero(losses <= best.loss + errors):
                close.append((factor, Choice(trial, int(row), losses[row])))
        return min(close, key=lambda item: item[1].trial.freedom[item[1].row])

    def results(self) -> dict[str, Array]:
        """Return the record as columns, with a row for each basis and penalty."""
        if not self.trials:
            return {}
        sizes = [len(trial.penalties) for trial in self.trials]
        losses = np.concatenate([trial.losses for trial in self.trials])
        picked = {(id(choice.trial), choice.row) for choice in self.chosen}
        chosen = [(id(t), row) in picked for t in self.trials for row in range(len(t.penalties))]
        return {
            "derivative": np.repeat([trial.derivative for trial in self.trials], sizes),
            "n_centers": np.repeat([len(trial.basis.centers) for trial in self.trials], sizes),
            "width": np.repeat([trial.basis.width for trial in self.trials], sizes),
            "penalty": np.concatenate([trial.penalties for trial in self.trials]),
            "loss": self._average(losses),
            **{f"fold{fold}_loss": column for fold, column in enumerate(losses.T)},
            "chosen": np.array(chosen),
        }

    def levels(self, widths: Array) -> dict[str, Array]:
        """Return the same columns for a local model, with a row for each octave of widths."""
        octaves, counts = np.unique(np.log2(widths).round(), return_counts=True)
        unknown = ["penalty", "loss", *(f"fold{fold}_loss" for fold in range(self.n_folds))]
        table = {
            "derivative": np.full(len(counts), "local"),
            "n_centers": counts,
            "width": 2**octaves,
        }
        return (
            table
            | {name: np.full(len(counts), np.nan) for name in unknown}
            | {"chosen": counts > 0}
        )


def name_derivative(index: tuple[int, ...]) -> str:
    return ",".join(map(str, index))
