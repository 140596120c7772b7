"""Scores of a prediction against the truth."""

import numpy as np
import pandas as pd

Z95 = 1.96  # standard deviations in half a 95% band


def rms(values: pd.DataFrame | np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, dtype=float)))))


def relative_error(mean: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The RMS error over the RMS truth, on the rows and columns of ``truth``."""
    return rms(mean.loc[truth.index, truth.columns] - truth) / rms(truth)


def coverage(mean: pd.DataFrame, std: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The share of ``truth`` within 1.96 standard deviations of the mean."""
    error, std = (table.loc[truth.index, truth.columns].to_numpy() for table in (mean - truth, std))
    return float((np.abs(error) <= Z95 * std).mean())
