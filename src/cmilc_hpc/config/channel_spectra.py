"""Whether a dataset's maps can give `outputs.channel_spectra`."""

from dataclasses import replace

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.pipeline.channel_spectra import common_bins, covariance_mb

LARGE_MB = 500  # A convention.


def with_channel_spectra(dataset: Dataset, problems: Problems) -> Dataset:
    """Return the dataset with its channels' spectra among its outputs, if they can be had."""
    bins, reach = common_bins(dataset, dataset.fit_lmax)
    needs = {
        "`splits`": dataset.differences,
        "`field: B`": dataset.analysis.field == "B",
        "a bin that every channel resolves": bins.any(),
    }
    if lacks := [need for need, is_met in needs.items() if not is_met]:
        problems.notes.append(
            f"outputs.channel_spectra are not written for these maps: they need {' and '.join(lacks)}."
        )
        return dataset
    if dataset.binning.centres[dataset.binning.centres <= dataset.fit_lmax][-1] > dataset.binning.centres[bins][-1]:
        problems.notes.append(f"the channels' spectra stop at l = {reach}, where one ends. `leave_out` can drop it.")
    if (megabytes := covariance_mb(dataset, dataset.fit_lmax)) > LARGE_MB:
        problems.notes.append(
            f"the covariance of the channels' spectra takes {megabytes / 1000:.1f} GB. Half as many bins, by "
            "spectra.delta_ell or spectra.lmax, take a quarter of that."
        )
    if dataset.matrices or any(channel.leakage for channel in dataset.channels.values()):
        problems.notes.append("the channels' spectra keep the B modes that the filter makes of E, which pass for r.")
    return replace(dataset, channel_spectra=True)
