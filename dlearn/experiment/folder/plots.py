"""The pictures of a run. Text is never read as a formula, since users name their own agents."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from dlearn.experiment.trainers.interface import Metrics
from dlearn.files.output import shorten
from dlearn.topology import Topology

MAX_DRAWN_AGENTS, MAX_LABELLED_AGENTS = 200, 40
MAX_DRAWN_TERMS = 40
MAX_LOG_RATIO = 50
LABELS = {
    "residual": "residual ‖x − x*‖ / ‖x₀ − x*‖",
    "gradient_norm": "pooled gradient, relative",
    "consensus_error": "consensus error",
    "loss": "loss",
    "test_accuracy": "test accuracy",
    "test_rmse": "test RMSE",
    "step": "steps",
    "gossip_rounds": "gossip rounds",
    "bytes_sent": "bytes sent",
}


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def draw_curve(
    axes: Axes, history: list[Metrics], x: str, y: str, label: str, **style: Any
) -> None:
    """On a log axis, leaving out what that cannot show."""
    points = [(row[x], row[y]) for row in history if 0 < (row.get(y) or 0) < 1e100]
    axes.plot(*(zip(*points, strict=True) if points else ([], [])), label=label, **style)
    axes.set(xlabel=LABELS[x], yscale="log" if points else axes.get_yscale())
    axes.grid(True, alpha=0.3)


def convergence_figure(history: list[Metrics], title: str) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    errors, quality = figure.subplots(1, 2, width_ratios=[3, 2])
    for name in ("residual", "gradient_norm", "consensus_error"):
        if history[0].get(name) is not None:
            draw_curve(errors, history, "step", name, LABELS[name])
    errors.legend()
    name = next(key for key in ("test_accuracy", "test_rmse", "loss") if key in history[0])
    shown = [row for row in history if abs(row[name]) < 1e100]
    quality.plot([row["step"] for row in shown], [row[name] for row in shown], color="C3")
    quality.set(xlabel="steps", ylabel=LABELS[name])
    quality.grid(True, alpha=0.3)
    figure.suptitle(title, parse_math=False)
    return figure


def comparison_figure(histories: dict[str, list[Metrics]]) -> Figure:
    """The residual against each cost; the loss, if some run has no residual."""
    has_residual = all(rows[0]["residual"] is not None for rows in histories.values())
    measure = "residual" if has_residual else "loss"
    figure = Figure(figsize=(12, 4 + 0.1 * len(histories)), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, cost in zip(panels, ("step", "gossip_rounds", "bytes_sent"), strict=True):
        for index, (label, history) in enumerate(histories.items()):
            dashes = ("-", "--", ":")[index // 10 % 3]  # The colours repeat after ten.
            draw_curve(axes, history, cost, measure, label, linestyle=dashes)
    panels[0].set_ylabel(LABELS[measure])
    columns = max(min(120 // (max(map(len, histories)) + 8), 6), 1)
    legend = figure.legend(
        panels[0].get_lines(), list(histories), loc="outside lower center", ncols=columns
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def forest_figure(table: pd.DataFrame, ratio: str | None, legend: str) -> Figure:
    """Rows of the table of coefficients, with their intervals; of a long one, the largest."""
    sizes = table["statistic"].fillna(table["estimate"]).abs().fillna(0)
    shown = table.loc[sizes.nlargest(MAX_DRAWN_TERMS).index.sort_values()]
    figure = Figure(figsize=(7, 1.8 + 0.25 * len(shown)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(shown))
    values = shown[["estimate", "conf_low", "conf_high"]].to_numpy().T
    label, neutral = "estimate", 0
    if ratio and not (np.abs(values) > MAX_LOG_RATIO).any():
        values, label, neutral = np.exp(values), ratio, 1
    axes.axvline(neutral, color="0.6", linewidth=1)
    axes.hlines(places, values[1], values[2], color="C0")
    axes.plot(values[0], places, "s", color="C0", markersize=4)
    if neutral:
        axes.plot([0.8, 1.25], [0, 0], linestyle="none")  # room for a few ticks
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
        axes.xaxis.set_major_formatter(plain := FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(plain if high < 5 * low else NullFormatter())
    axes.set_yticks(places, [shorten(term, 40) for term in shown["term"]], parse_math=False)
    axes.set_ylim(max(len(shown), 1) - 0.5, -0.5)
    axes.set_xlabel(label + (", with its 95% interval" if shown["conf_low"].notna().any() else ""))
    axes.grid(True, axis="x", alpha=0.3)
    figure.suptitle(textwrap.fill(legend, 90, max_lines=3), size=9, parse_math=False)
    if len(shown) < len(table):
        axes.set_title(f"The largest {len(shown)} of {len(table):,} terms")
    return figure


def topology_figure(topology: Topology, names: Sequence[Any], step_sizes: list[float]) -> Figure:
    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    axes = figure.subplots()
    if topology.n <= MAX_DRAWN_AGENTS:
        _draw_graph(axes, topology, names, step_sizes)
    else:
        _draw_weights(axes, topology)
    title = f"{topology.name}\n{topology.n:,} agents, δ = {format_delta(topology.delta)}"
    axes.set_title(title, parse_math=False)
    return figure


def format_delta(delta: float) -> str:
    return f"{delta:.4f}" if delta < 0.999 else f"1 - {1 - delta:.2g}"


def _draw_graph(axes: Axes, topology: Topology, names: Sequence[Any], steps: list[float]) -> None:
    """Every link that is ever up, and each agent in the colour of its first step size."""
    network = topology.network
    graph = nx.Graph() if network.symmetric else nx.DiGraph()
    graph.add_nodes_from(range(topology.n))
    for links in (member.links for member in network.graphs):
        graph.add_edges_from(zip(links.tails.tolist(), links.heads.tolist(), strict=True))
    is_round = any(word in topology.name for word in ("ring", "complete", "exponential"))
    undirected = graph.to_undirected()
    places = nx.circular_layout(graph) if is_round else nx.kamada_kawai_layout(undirected)
    size = min(6000 / topology.n, 450)
    arrows = graph.is_directed() and graph.number_of_edges() <= 400
    nx.draw_networkx_edges(graph, places, ax=axes, edge_color="0.6", node_size=size, arrows=arrows)
    points = np.array([places[agent] for agent in graph])
    x, y = points.T
    dots = axes.scatter(x, y, s=size, c=steps, cmap="Wistia", edgecolors="0.3", zorder=2)
    axes.figure.colorbar(dots, ax=axes, label="step size at the start", shrink=0.8)
    if topology.n <= MAX_LABELLED_AGENTS:
        for (left, up), name in zip(points, names, strict=True):
            axes.text(left, up, str(name)[:24], ha="center", va="center", size=8, parse_math=False)
    axes.set_axis_off()


def _draw_weights(axes: Axes, topology: Topology) -> None:
    """A large graph is a blur, so show where its weight matrix has entries."""
    n, network, bins = topology.n, topology.network, 200
    filled = np.ones((bins, bins), dtype=bool)
    if not network.complete:
        rows, columns = network.mean_weights.nonzero()
        filled = np.histogram2d(rows, columns, bins, [[0, n], [0, n]])[0] > 0
    axes.imshow(filled, cmap="Blues", vmin=0, vmax=1, extent=(0, n, n, 0))
    axes.set(xlabel="sender", ylabel="receiver")
