"""Scores of a prediction against the truth."""

import numpy as np
import pandas as pd

Z95 = 1.96  # standard deviations in half a 95% band


def rms(values: pd.DataFrame | np.ndarray) -> float:
    """The root mean square of the values that are not NaN."""
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, dtype=float)))))


def relative_error(mean: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The RMS error over the RMS truth, on the rows and columns of ``truth``."""
    return rms(mean.loc[truth.index, truth.columns] - truth) / rms(truth)


def coverage(mean: pd.DataFrame, std: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The share of ``truth`` within 1.96 standard deviations of the mean."""
    error = (mean - truth).loc[truth.index, truth.columns].to_numpy()
    half_width = Z95 * std.loc[truth.index, truth.columns].to_numpy()
    return float((np.abs(error) <= half_width).mean())
