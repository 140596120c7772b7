"""The plot of time and memory against size."""

from matplotlib.figure import Figure

from gpgraph.plots.style import DATA_COLOUR, MODEL_COLOUR


def draw(by_edges, by_snapshots):
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=[3, 2])
    for (time, memory), table in zip(axes.T, (by_edges, by_snapshots), strict=True):
        sizes, fit = table.index.to_numpy(), table["fit, s"].to_numpy()
        time.loglog(sizes, fit, "o-", color=MODEL_COLOUR, label="fit")
        time.loglog(sizes, table["predict, s"], "s-", color=DATA_COLOUR, label="20 predictions with bands")
        time.loglog(sizes, fit[0] * sizes / sizes[0], "k:", label="in proportion")
        memory.plot(sizes, table.GB, "o-", color=MODEL_COLOUR)
        memory.set(xlabel=table.index.name)
        memory.set_xticks(sizes, [f"{size:,}" for size in sizes])
        memory.set_xticks([], minor=True)
    axes[0, 0].set(ylabel="seconds", title="10 snapshots, 20 sensors")
    axes[0, 1].set(title="156 edges, 20 sensors")
    axes[1, 0].set(ylabel="peak memory, GB", ylim=0)
    axes[0, 0].legend(frameon=False)
    return figure
